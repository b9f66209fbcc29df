"""Gaussian mixtures: the fitted reference, and targets whose drift is known exactly."""
