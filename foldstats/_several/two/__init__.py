"""The law of g(a, b) for two inputs that no reduction separates."""
