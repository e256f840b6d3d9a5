"""Expectations and entropy by quadrature, for any law, and where to cut those integrals."""
