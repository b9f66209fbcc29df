"""Whether the whole coordinates of a run's draws change often enough."""

import dataclasses

import numpy as np

from numpyro_sfs.checks.autocorrelation import effective_draws
from numpyro_sfs.checks.findings import Finding
from numpyro_sfs.checks.mixing import RESHAPE
from numpyro_sfs.fit.integers.effort import MIN_JUDGED_SD
from numpyro_sfs.model.layout import scalar_columns
from numpyro_sfs.run.record import Run

# With fewer effective draws than this, a probability is uncertain by up to 0.025. A short run is
# not blamed for its length, so they must also be less than this share of the draws.
_MIN_EFFECTIVE, _SLOW_SHARE = 400, 0.1
# Coordinates whose autocorrelations are held in memory at once.
_CHUNK = 256
_REMEDY = (
    "Raise `num_samples`. If a discrete site is the slow one, sum it out by hand, and if a "
    "continuous one is, reparameterise it."
)


def with_their_remedy(found: list[Finding]) -> list[Finding]:
    """The same findings for a model that samples whole numbers, and may have nothing to reshape."""
    return [dataclasses.replace(x, message=x.message.replace(RESHAPE, _REMEDY)) for x in found]


def judge(run: Run) -> list[Finding]:
    """Chains that stay at different values count as slow too."""
    sites = {
        x.name: x.indices for x in run.target.site_shapes if x.name in run.target.sites.integers
    }
    sds = run.positions.std(axis=(0, 1), dtype=float)
    places = {
        name: int(i) for name, i in scalar_columns(sites, 0).items() if sds[i] > MIN_JUDGED_SD
    }
    if not places:
        return []
    parts = np.array_split(list(places.values()), len(places) // _CHUNK + 1)
    sizes = np.concatenate([effective_draws(run.positions[..., part]) for part in parts])
    total = run.positions.shape[0] * run.positions.shape[1]
    if not (count := (sizes < min(_MIN_EFFECTIVE, _SLOW_SHARE * total)).sum()):
        return []
    others = f", and {count - 1} more are slow too" * bool(count > 1)
    message = (
        f"`{list(places)[sizes.argmin()]}` changes so seldom that {total:,} draws are worth "
        f"{sizes.min():.0f}{others}. Its probabilities are uncertain by up to "
        f"{0.5 / sizes.min() ** 0.5:.2f}. Raise `num_samples`, or sum the site out by hand."
    )
    return [Finding("slow_integers", message)]
