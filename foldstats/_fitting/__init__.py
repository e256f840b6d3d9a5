"""Parameters of the base and of the map, from data."""
