"""What a fit minimises: its data, its parameters, and the cost of each method."""
