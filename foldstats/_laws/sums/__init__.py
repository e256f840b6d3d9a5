"""Sums of many independent terms, by Fourier transforms on a lattice."""
