"""The law of g(X), by sums over the layers of g."""
