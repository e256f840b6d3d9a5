"""Families of laws: their shapes, their roots, and the operators that join them."""
