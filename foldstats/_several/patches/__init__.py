"""A model of a costly function: Chebyshev series on cells, which are cut along its kinks."""
