"""Laws that are given by a density alone."""
