"""Maps given by a formula, and the proof of their monotone pieces."""
