"""From a NumPyro model or a potential function to a flat log density, and ways to start it."""
