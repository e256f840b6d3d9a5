"""The search for the optimum, global and then local."""
