"""The modes of a run: their weights, errors and locations."""

import dataclasses
from typing import Any

import numpy as np

from numpyro_sfs.checks.autocorrelation import effective_draws, error_between
from numpyro_sfs.checks.record import indicators
from numpyro_sfs.results.table import format_table

# More coordinates would not fit on a line; those that tell the modes apart best are shown.
_MAX_COLUMNS = 6


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Modes:
    """Separated regions of mass, heaviest first. Prints as a table."""

    weights: np.ndarray
    """The share of the draws in each mode."""
    se: np.ndarray
    """The standard errors of the weights, which include disagreement between chains."""
    labels: np.ndarray
    """The mode of each draw, of shape (chain, draw)."""
    chain_weights: np.ndarray
    """The weights by chain, of shape (chain, mode)."""
    locations: dict[str, np.ndarray]
    """For each latent site, its median in each mode."""
    scouts: np.ndarray | None = None
    """How many of the search's independent scouts found each mode; `None` if none were counted."""
    num_scouts: int = 0
    """How many scouts were sent."""

    def __repr__(self) -> str:
        columns = scalar_columns(self.locations, leading_axes=1)
        names = most_telling(self.locations, _MAX_COLUMNS)
        found_by = [] if self.scouts is None else [f"{n}/{self.num_scouts}" for n in self.scouts]
        rows = [
            [
                str(mode),
                f"{self.weights[mode]:.3f}",
                f"{self.se[mode]:.3f}",
                *(f"{columns[name][mode]:.4g}" for name in names),
                *found_by[mode : mode + 1],
                ",".join(map(str, np.flatnonzero(self.chain_weights[:, mode]))),
            ]
            for mode in range(len(self.weights))
        ]
        table = format_table(
            ["mode", "weight", "se", *names, *["scouts"] * bool(found_by), "chains"], rows
        )
        hidden = len(columns) - len(names)
        return table + (f"\n({hidden} more coordinates in `.locations`)" if hidden else "")


def scalar_columns(sites: dict[str, np.ndarray], leading_axes: int) -> dict[str, np.ndarray]:
    """Each scalar of each site under a name such as `coef[2]`."""
    return {
        name + (f"[{','.join(map(str, index))}]" if index else ""): values[(..., *index)]
        for name, values in sites.items()
        for index in np.ndindex(values.shape[leading_axes:])
    }


def most_telling(locations: dict[str, np.ndarray], number: int) -> list[str]:
    """The scalars that differ most between the modes, in the model's own order."""
    columns = scalar_columns(locations, leading_axes=1)
    widest = sorted(columns, key=lambda name: -np.ptp(columns[name]))[:number]
    return [name for name in columns if name in widest]


def share_errors(inside: np.ndarray) -> np.ndarray:
    """The Monte Carlo error of each mode's share of these `indicators`."""
    shares = inside.mean(axis=(0, 1))
    return np.sqrt(shares * (1 - shares) / effective_draws(inside))


def summarize(
    labels: np.ndarray, sites: dict[str, np.ndarray], scouts: Any, num_scouts: int
) -> Modes:
    """The modes that `labels` assigns the draws of `sites` to."""
    inside = indicators(labels)
    by_chain = inside.mean(axis=1)
    weights = by_chain.mean(axis=0)
    within = share_errors(inside)
    locations = {
        name: np.stack([np.median(values[labels == mode], axis=0) for mode in range(len(weights))])
        for name, values in sites.items()
    }
    errors = np.maximum(within, error_between(by_chain))
    counted = np.array(scouts, int) if num_scouts else None
    return Modes(weights, errors, labels, by_chain, locations, counted, num_scouts)
