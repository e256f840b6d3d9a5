"""The distribution of g(X): exact sums over the pieces, and what is built on them."""
