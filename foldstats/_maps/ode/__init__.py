"""Batches of trajectories of a differential equation that depends on x."""
