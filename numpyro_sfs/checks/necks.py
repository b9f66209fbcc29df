"""Check that the draws end where the posterior does, and not where a funnel grows too narrow.

A chain that is turned back at a neck can mix well in all that it has seen, so R-hat shows nothing.
"""

import math

import numpy as np

from numpyro_sfs.checks.doubts import SHAPE, Doubt, Remedy
from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.recipe import is_large
from numpyro_sfs.moves.diffuse import Diffuse
from numpyro_sfs.moves.nuts import Nuts
from numpyro_sfs.moves.nuts_tuning import DIAGONAL
from numpyro_sfs.run.record import Run

# The draws are thinned to so many coordinates, but not below so many draws.
_MAX_COORDINATES, _MIN_DRAWS = 2**20, 1000
# This share of them is a coordinate's edge, and at least so many.
_EDGE, _MIN_AT_AN_EDGE = 0.005, 5
# A draw is as steep as this quantile of its whitened gradient, which ignores a few stiff axes.
_MOST = 0.75
# Where draws are this many times as steep as usual, a tuned trajectory is seldom accepted.
_STEEP = 2.5
# With less mass than this beyond an edge, no summary moves.
_MAX_BEYOND = 0.005

# More draws are turned back at the same place.
_OTHER_FORM = Remedy(
    "Integrate out the effects that it scales, or give it a prior that keeps it from that end.",
    SHAPE,
)


def _steepness(run: Run, draws: np.ndarray) -> np.ndarray:
    """Relative to the usual, in each draw's component, or in the diagonal if chains prefer that."""
    reference, (positions, _, scores) = run.references[0], run.problem().at(draws)
    tunings = [nuts.tuning for plan in run.plans if (nuts := plan.find(Nuts))]
    if np.mean([tuning.best() == DIAGONAL for tuning in tunings]) > 1 / 2:
        pulls = scores * tunings[0].sds
    else:
        owners = mixtures.log_terms(reference, positions).argmax(axis=0)
        pulls = mixtures.Frames(reference, owners).whiten_score(positions, scores)
    steepness = np.quantile(np.nan_to_num(np.abs(pulls)), _MOST, axis=1)
    return steepness / np.median(steepness)


def _can_be_judged(run: Run) -> bool:
    """In few dimensions any edge is steep, and only a mixture's frames show what is usual."""
    target = run.target
    is_dear = target.density.is_costly or target.meter is not None
    has_frames = run.has(Nuts) and type(run.plans[0].jump) is Diffuse
    return has_frames and is_large(target.layout.dimension) and not is_dear


def judge(run: Run, names: list[str]) -> list[Doubt]:
    """For a folded run, and the names of its coordinates."""
    if not _can_be_judged(run):
        return []
    draws = np.concatenate(run.positions)
    draws = draws[:: math.ceil(len(draws) / max(_MAX_COORDINATES // draws.shape[1], _MIN_DRAWS))]
    count, order = max(int(_EDGE * len(draws)), _MIN_AT_AN_EDGE), np.argsort(draws, axis=0)
    edges, axes = np.hstack([order[:count], order[-count:]]), np.tile(range(draws.shape[1]), 2)
    with np.errstate(all="ignore"):
        steepness = np.median(_steepness(run, draws.astype(float))[edges], axis=0)
        # Toward a scale of zero, the density of its logarithm falls by one nat for each unit.
        beyond = count / len(draws) / np.ptp(draws[edges, axes], axis=0)
    steepness = np.where(beyond > _MAX_BEYOND, steepness, 0)
    if not steepness[worst := steepness.argmax()] > _STEEP:
        return []
    message = (
        f"The posterior narrows into a funnel at the {'low' if worst == axes[worst] else 'high'} "
        f"end of `{names[axes[worst]]}`, and the draws end there before its mass does. A few per "
        "cent of the mass may be missing or overweighted, and an sd may be off by a tenth or more."
    )
    return [Doubt("heavy_tails", message, (_OTHER_FORM,))]
