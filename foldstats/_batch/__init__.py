"""Families at arrays of shapes: thousands of laws, evaluated together and never built."""
