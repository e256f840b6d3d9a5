"""The exact distribution of g(X) when g is not invertible, as a scipy object."""
