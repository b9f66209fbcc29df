"""For AMIS, a small Gaussian around each point that hints at mass which no cluster covers.

Drawing there brings a point's neighbours nearer in every round: an ascent without gradients.
"""

import numpy as np
from scipy.spatial import KDTree

from numpyro_sfs.fit.problem import Points
from numpyro_sfs.proposals.reference import Gaussian
from numpyro_sfs.proposals.scales import DenseScale

# In more dimensions, a point that is higher than its few neighbours is seldom near a peak.
MAX_FLANK_DIMENSION = 5
# A point gets a proposal if it weighs this many effective ones.
_HEAVY = 8.0
# So does one that is higher than all its neighbours while they are this many nats lower, if it
# could hold mass by rising this many such drops more, within this many nats of the whole.
_UNRESOLVED, _HOPE, _NEGLIGIBLE = 2.0, 3.0, 8.0
# A drop to zero probability counts as this many nats.
_MAX_DROP = 1e3
# The Gaussian is this much narrower than the neighbours lie, so that they close in.
_NARROWING = 0.6
# These are looked at first, for every point.
_FIRST_NEIGHBOURS = 3


def _num_neighbours(dimension: int) -> int:
    """Enough to surround a point, nearly always."""
    return 4 * dimension + 2


def points_per_proposal(dimension: int) -> int:
    """Enough to replace its neighbours."""
    return 2 * _num_neighbours(dimension)


def _around(frame: Gaussian, centre: np.ndarray, neighbours: np.ndarray) -> Gaussian:
    offsets, d = neighbours - centre, len(centre)
    scatter = offsets.T @ offsets / len(offsets)
    # A tenth of it is round, since a few neighbours can lie in a plane by chance.
    factor = _NARROWING * np.linalg.cholesky(
        scatter + (np.trace(scatter) / d / 10 + 1e-24) * np.eye(d)
    )
    assert isinstance(frame.scale, DenseScale)
    inner = DenseScale(factor, np.linalg.inv(factor), np.log(np.diag(factor)).sum())
    return Gaussian(frame.color(centre), frame.scale.then(inner))


def local_proposals(
    frame: Gaussian, points: Points, log_rates: np.ndarray, worth: np.ndarray
) -> list[Gaussian]:
    """The most promising first. `worth` is each point's weight, in effective points."""
    whitened, values = frame.whiten(points.positions), points.values
    tree, count = KDTree(whitened), min(_num_neighbours(whitened.shape[1]) + 1, len(values))
    heavy = np.argsort(-worth)[: (worth > _HEAVY).sum()]
    chosen = heavy.tolist()
    if whitened.shape[1] <= MAX_FLANK_DIMENSION:
        # A point's nearest few neighbours rule out most, and take far less time to find.
        nearest = tree.query(whitened, min(_FIRST_NEIGHBOURS + 1, count))[1][:, 1:]
        tops = np.flatnonzero(values > values[nearest].max(axis=1))
        around = values[tree.query(whitened[tops], count)[1][:, 1:]]
        drops = np.fmin(values[tops] - np.median(around, axis=1), _MAX_DROP)
        log_masses = values - log_rates
        hopes = log_masses[tops] + _HOPE * drops - np.logaddexp.reduce(log_masses)
        is_open = (values[tops] > around.max(axis=1)) & (drops > _UNRESOLVED)
        tops = tops[is_open & (hopes > -_NEGLIGIBLE)]
        # The sparsest first: no cluster is closing in on those.
        chosen += [i for i in tops[np.argsort(log_rates[tops])] if i not in heavy]
    return [
        _around(frame, whitened[i], whitened[tree.query(whitened[i], count)[1][1:]]) for i in chosen
    ]
