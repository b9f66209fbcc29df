"""Likelihoods that run on the host: called once a point, counted, shared out and saved."""
