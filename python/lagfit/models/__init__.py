"""Signal models: each is a Stan program with its data, priors and starting points."""
