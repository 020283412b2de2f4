"""The experiments and figures of Lambert et al., made with the public API alone."""
