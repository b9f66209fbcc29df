"""Whether the draws of a potential function lie where its search, with no prior, hardly looked."""

import numpy as np
from scipy.special import ndtri

from numpyro_sfs.checks.doubts import Doubt, Remedy
from numpyro_sfs.fit.search.starts import flat_sd
from numpyro_sfs.model.target import Target
from numpyro_sfs.run.record import Run

# The search covers well the middle of its starts: all but this share at each end.
_OUTER_SHARE = 0.025
# Mass is near an edge if it is in this share of that range, at either end, or beyond. Modes are
# often about as far apart, so the next could lie outside.
_NEAR = 0.25
# Less mass than this is a tail, and no sign of further modes.
_NOTABLE = 0.1

_WIDER = Remedy(
    "Give `SFS` `starts` that cover every place where a mode could be, with room to spare."
)


def searched_range(target: Target) -> np.ndarray:
    """The lower and the upper end of each coordinate."""
    shares = np.array([_OUTER_SHARE, 1 - _OUTER_SHARE])
    if target.given_starts is not None:
        return np.quantile(target.given_starts, shares, axis=0)
    return np.outer(flat_sd(target.beta) * ndtri(shares), np.ones(target.layout.dimension))


def judge(run: Run, names: list[str]) -> list[Doubt]:
    """For the names of its coordinates."""
    if run.target.model is not None or run.is_euler:
        return []
    low, high = searched_range(run.target)
    margin = _NEAR * (high - low)
    shares = ((run.positions < low + margin) | (run.positions > high - margin)).mean(axis=(0, 1))
    if shares[worst := shares.argmax()] < _NOTABLE:
        return []
    message = (
        f"With no prior, the search covered `{names[worst]}` from {low[worst]:.3g} to "
        f"{high[worst]:.3g}, and {shares[worst]:.0%} of the mass is near an end of that or beyond "
        "it, so there may be more modes outside."
    )
    return [Doubt("edge_of_search", message, (_WIDER,))]
