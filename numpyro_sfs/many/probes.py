"""Know a saved result's model and data again, by what they give at a few of its draws.

No hash can see into a Python function, or into the files that it reads.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from numpyro_sfs.model.target import Target
from numpyro_sfs.run.record import Run
from numpyro_sfs.stored.resuming import density_at, has_this_density, is_same_site

# The density is recorded at so many draws, and at the first so many elements of each site.
_NUM_DRAWS, _NUM_ELEMENTS = 4, 16


def _sites_at(target: Target, point: np.ndarray) -> dict[str, np.ndarray]:
    """The density alone would not show that a site's support has moved with the data."""
    sites = target.constrain(target.layout.unflatten(point))
    # Those that are summed out are drawn by the bits of the point, and so is what depends on them.
    kept = target.layout.tree_of_shapes() if target.sites.discrete else sites
    return {name: np.ravel(sites[name])[:_NUM_ELEMENTS].astype(float) for name in kept}


def probe_of(run: Run) -> dict[str, Any]:
    """In the types of JSON."""
    draws = np.concatenate(run.positions)
    points = draws[:: -(-len(draws) // _NUM_DRAWS)]
    return {
        "points": points.tolist(),
        "log_densities": density_at(run.target, points).tolist(),
        "sites": {name: x.tolist() for name, x in _sites_at(run.target, points[0]).items()},
    }


def fits(probe: dict[str, Any], target: Target) -> bool:
    """Whether the target gives the same, but for rounding."""
    points = np.array(probe["points"], jnp.result_type(float))
    if not has_this_density(target, points, np.array(probe["log_densities"])):
        return False
    sites, saved = _sites_at(target, points[0]), probe["sites"]
    return sites.keys() == saved.keys() and all(
        is_same_site(x, np.array(saved[name])) for name, x in sites.items()
    )
