"""How the evidence and the weights of the modes move with the width of each prior."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from numpyro_sfs.checks.autocorrelation import effective_draws
from numpyro_sfs.results.analysis import modes
from numpyro_sfs.results.groups import groups_of
from numpyro_sfs.results.inference_data import to_inference_data
from numpyro_sfs.results.modes import pooled
from numpyro_sfs.results.predictive import EXPECTED_LOG_PRIOR

# A normal prior to the power α has α^(-1/2) times its width, so this is dα for each doubling.
_PER_DOUBLING = -2 * math.log(2)


def prior_sensitivity(result: Any, *, sites: str | Sequence[str] | None = None) -> pd.DataFrame:
    """How fast the log evidence and each mode's weight change as a site's prior is made wider.

    There is a row for each latent site, and each figure is a slope: the change for each doubling of
    the width, at the present width. A log evidence of -0.69 is that of a prior far wider than the
    posterior, which halves the evidence when it is doubled. Columns ending in `se` are the errors.

    A prior is widened by raising it to a power below one (Kallioinen et al., 2024). That scales a
    normal prior exactly. It moves no bounds, so a uniform prior shows no change, though doubling
    its range over empty space would halve the evidence too.

    Args:
        result: A finished `MCMC`, or a container made with `extra_groups=["log_prior"]`.
        sites: As for `modes`.
    """
    if not hasattr(result, "posterior"):
        result = to_inference_data(result, log_likelihood=False, extra_groups=["log_prior"])
    if EXPECTED_LOG_PRIOR not in (groups := groups_of(result)):
        raise ValueError(
            'This needs the log prior. Make the container with `extra_groups=["log_prior"]`.'
        )
    labels, names = pooled(modes(result, sites=sites).distinct)
    rows: dict[str, dict] = {}
    for site, expected in groups[EXPECTED_LOG_PRIOR].items():
        own = groups["log_prior"][site].values.reshape(*labels.shape, -1).sum(axis=2, dtype=float)
        score = _PER_DOUBLING * (own - expected.values)
        series = {"log evidence": score}
        for number, name in enumerate(names if len(names) > 1 else []):
            inside = labels == number
            series[f"mode {name}"] = (inside - inside.mean()) * (score - score.mean())
        rows[site] = {}
        for name, x in series.items():
            rows[site] |= {name: x.mean(), f"{name} se": x.std() / np.sqrt(effective_draws(x))}
    return pd.DataFrame.from_dict(rows, "index", float)
