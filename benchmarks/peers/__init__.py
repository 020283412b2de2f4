"""The peers. Each gets its best set-up: it starts at the mode, knows the curvature there, and is
charged for neither. Each returns unconstrained draws (chains, draws, parameters) and CPU seconds."""
