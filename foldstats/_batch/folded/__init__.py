"""The FDF method for a base with a density, on many rows at once."""
