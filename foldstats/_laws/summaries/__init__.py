"""What users ask of any law besides probabilities: `expect`, the mode, shortest intervals."""
