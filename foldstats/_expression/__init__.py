"""Expressions: parsing, derivatives, and evaluation on floats, intervals and long numbers."""
