"""The estimated law of three or more inputs that do not reduce."""
