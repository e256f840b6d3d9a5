"""Distributions with their parameters fixed: one interface, and every kind that implements it."""
