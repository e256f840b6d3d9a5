"""Monotone pieces of a map: finding their ends, composing them and inverting them."""
