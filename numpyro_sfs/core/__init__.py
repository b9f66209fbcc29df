"""What all the pure JAX code shares: random streams, densities, points and trajectories."""
