"""The sites of draws whose copies are folded together, and whose angles lie in one piece."""

import jax
import numpy as np

from numpyro_sfs.checks.record import Run
from numpyro_sfs.model.layout import named_sites
from numpyro_sfs.results.grouping import Grouping
from numpyro_sfs.structure.find_angles import clearings
from numpyro_sfs.structure.seams import turns_of

# Draws have no one piece if, within this share of a turn from their widest gap, there lie more than
# this share of them: half as many as if they were even.
_NEAR_THE_GAP, _MAX_NEAR_THE_GAP = 0.05, 0.05


def _in_one_piece(angles: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """Move the draws on the lesser side of the widest gap by a whole period."""
    (seam,), _ = clearings(turns.reshape(-1, 1))
    if (np.abs((turns - seam + 0.5) % 1 - 0.5) < _NEAR_THE_GAP).mean() > _MAX_NEAR_THE_GAP:
        return angles
    period, is_above = np.ptp(angles) / np.ptp(turns), turns > seam
    return angles + period * (is_above.mean().round() - is_above)


def readable_sites(run: Run, grouping: Grouping, positions: np.ndarray) -> dict[str, np.ndarray]:
    """The latent and deterministic sites at (chain, draw, d) positions."""
    positions = grouping.consistent(positions)
    flat = run.target.constrain_many(np.concatenate(positions))
    shaped = jax.tree.map(lambda x: np.array(x).reshape(*positions.shape[:2], *x.shape[1:]), flat)
    sites = named_sites(shaped)
    for site in run.target.site_shapes:
        for index in np.argwhere(np.isin(site.indices, grouping.angles)):
            angles = sites[site.name][:, :, *index]
            angles[:] = _in_one_piece(angles, turns_of(positions[..., site.indices[*index]]))
    return sites
