"""Piecewise polynomials for the density, the tails and the quantiles of a law."""
