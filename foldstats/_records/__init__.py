"""What a distribution tells of its own making."""
