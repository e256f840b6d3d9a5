"""From the values of a function that can only be called, to its monotone pieces."""
