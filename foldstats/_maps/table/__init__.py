"""Maps given as tables."""
