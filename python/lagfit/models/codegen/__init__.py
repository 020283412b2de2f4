"""A signal, a noise model and priors, composed into the shortest Stan program that holds them."""
