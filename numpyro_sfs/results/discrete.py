"""Discrete sites in the results: draws of those that were summed out, and their probabilities."""

import math
from typing import Any

import numpy as np

from numpyro_sfs.run.record import Run

# A summed-out site with more elements than this is taken to have one for each row of the data.
_MAX_SMALL = 16
# The most probable values of an element are listed: up to so many, and down to this probability.
_MAX_VALUES, _LEAST_PROBABILITY = 8, 0.02


def summed_draws(
    run: Run, is_small: bool | None = None, positions: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """The summed-out sites at each draw: all of them, or only the small or the large ones."""
    names = [
        name
        for name, site in run.target.sites.discrete.items()
        if is_small in (None, math.prod(site.shape) <= _MAX_SMALL)
    ]

    def draw(position: Any) -> dict[str, Any]:
        return {name: x for name, x in run.target.latent_sites(position).items() if name in names}

    return run.mapped(draw, positions) if names else {}


def events_of(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """For the draws of each discrete element, whether it has each of its probable values."""
    events = {}
    for name, draws in columns.items():
        values, counts = np.unique(draws, return_counts=True)
        likeliest = np.argsort(-counts, kind="stable")[:_MAX_VALUES]
        values = np.sort(values[likeliest[counts[likeliest] >= _LEAST_PROBABILITY * draws.size]])
        for value in [1] if np.isin(draws, (0, 1)).all() else values:
            events[f"P({name} = {value})"] = draws == value
    return events
