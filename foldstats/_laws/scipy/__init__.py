"""The laws of scipy's distributions."""
