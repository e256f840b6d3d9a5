"""Formulas: reading them, differentiating them, and proving where they are monotone."""
