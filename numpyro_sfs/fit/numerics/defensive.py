"""Defensive components, which keep a mixture's tails wide where there are no gradients.

Fresh points show no tail that their own components do not reach, so a mixture that is fitted to
its own draws shrinks, and the more so the smaller its components are.
"""

import numpy as np

from numpyro_sfs.fit.numerics.importance import Weighted
from numpyro_sfs.proposals.reference import Gaussian, Reference
from numpyro_sfs.proposals.scales import DenseScale

# The share of a region's weight that goes to one wide Gaussian over all of it.
_DEFENSIVE_SHARE = 0.2
# They may claim this share of a mixture's room. With more regions, the lightest go without.
_CLAIMED_ROOM = 0.25


def widened(mixture: Reference) -> Reference:
    """Wider components, which lose about a fifth of their efficiency in any dimension."""
    d, scales = mixture.means.shape[1], mixture.scales
    if not isinstance(scales, DenseScale):
        return mixture
    factor = (1 + 2 / d) ** 0.5
    log_det = scales.log_det + d * np.log(factor)
    return mixture._replace(
        scales=DenseScale(factor * scales.factor, scales.inverse / factor, log_det)
    )


def leaving_room(components: np.ndarray, pool: Weighted, room: int) -> tuple[np.ndarray, int]:
    """As many of these components as fit beside the defensive ones, and the room that those leave.

    The first of each region stays in any case.
    """
    regions = pool.regions()
    room -= min(int(regions.max()) + 1, int(_CLAIMED_ROOM * room))
    leaders = np.unique(regions[components], return_index=True)[1]
    spare = np.setdiff1d(np.arange(len(components)), leaders)
    return np.delete(components, spare[max(room - len(leaders), 0) :]), room


def _spanning(region: Reference) -> Gaussian:
    """The Gaussian with a region's moments, were its components equally heavy."""
    if region.warps is not None:
        # Only those that were split from the first one have its coordinates.
        centres = region.warps.centre
        region = region.subset(np.flatnonzero((centres == centres[0]).all(axis=1)))
    assert isinstance(region.scales, DenseScale)
    first, mean = region.scales.inverse[0], region.means.mean(axis=0)
    # In the first one's coordinates, so that very unequal sds cost no precision.
    factors, offsets = first @ region.scales.factor, (region.means - mean) @ first.T
    root = np.linalg.cholesky(
        (factors @ factors.mT).mean(axis=0) + offsets.T @ offsets / region.size
    )
    inner = DenseScale(root, np.linalg.inv(root), np.log(np.diag(root)).sum())
    scale = DenseScale(*(x[0] for x in region.scales)).then(inner)
    return Gaussian(mean, scale, region.component(0).warp)


def defended(mixture: Reference, pool: Weighted, room: int) -> Reference:
    """The mixture, and after it a defensive component for each region, as far as there is room."""
    groups, room = pool.regions(), room - 1 - mixture.size
    if room < 1 or not isinstance(mixture.scales, DenseScale):
        return mixture
    masses = np.bincount(groups, np.exp(mixture.log_weights))
    chosen = np.argsort(-masses)[:room]
    parts = [_spanning(mixture.subset(np.flatnonzero(groups == group))) for group in chosen]
    wide = widened(Reference.of(parts, np.zeros(len(parts)), mixture.beta)).components()
    odds = _DEFENSIVE_SHARE / (1 - _DEFENSIVE_SHARE)
    log_masses = np.append(mixture.log_weights, np.log(odds * masses[chosen]))
    return Reference.of(mixture.components() + wide, log_masses, mixture.beta)
