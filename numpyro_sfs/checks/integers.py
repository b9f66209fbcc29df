"""Whether the whole coordinates of a run's draws change often enough."""

import numpy as np

from numpyro_sfs.checks.autocorrelation import COORDINATES_AT_ONCE, effective_draws
from numpyro_sfs.checks.doubts import MORE_DRAWS, WHOLE_NUMBERS, Doubt, Remedy
from numpyro_sfs.fit.integers.effort import MIN_JUDGED_SD
from numpyro_sfs.model.layout import scalar_columns
from numpyro_sfs.run.record import Run

# With fewer effective draws than this, a probability is uncertain by up to 0.025. A short run is
# not blamed for its length, so they must also be less than this share of the draws.
_MIN_EFFECTIVE, _SLOW_SHARE = 400, 0.1
_SUM_OUT = Remedy("Or sum the site out by hand.", WHOLE_NUMBERS)


def judge(run: Run) -> list[Doubt]:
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
    parts = np.array_split(list(places.values()), len(places) // COORDINATES_AT_ONCE + 1)
    sizes = np.concatenate([effective_draws(run.positions[..., part]) for part in parts])
    total = run.positions.shape[0] * run.positions.shape[1]
    if not (count := (sizes < min(_MIN_EFFECTIVE, _SLOW_SHARE * total)).sum()):
        return []
    others = f", and {count - 1} more are slow too" * bool(count > 1)
    message = (
        f"`{list(places)[sizes.argmin()]}` changes so seldom that {total:,} draws are worth "
        f"{sizes.min():.0f}{others}. Its probabilities are uncertain by up to "
        f"{0.5 / sizes.min() ** 0.5:.2f}."
    )
    return [Doubt("slow_integers", message, (MORE_DRAWS, _SUM_OUT))]
