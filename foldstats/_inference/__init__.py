"""`foldstats.fit` and its result: covariates, standard errors, profiles and the bootstrap."""
