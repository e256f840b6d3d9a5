"""Vectorised numerical routines that know nothing of probability."""
