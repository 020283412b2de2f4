"""The peers.

Each but Stan's default NUTS gets its best set-up: it starts at the mode, knows the curvature there,
and is charged for neither. Each returns unconstrained draws of shape (chains, draws, parameters),
and CPU seconds.
"""
