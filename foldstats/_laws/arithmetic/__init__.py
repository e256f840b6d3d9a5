"""Sums, products and extremes of independent variables."""
