"""The kinds of map. Each gives values, and its own monotone pieces."""
