"""The folds and roots of one formula at thousands of values of its parameters."""
