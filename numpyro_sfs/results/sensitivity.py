"""How the evidence and the weights of the modes move with the width of each prior."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from numpyro_sfs.checks.autocorrelation import effective_draws
from numpyro_sfs.interaction.caller import warn_caller
from numpyro_sfs.results.analysis import modes
from numpyro_sfs.results.groups import groups_of
from numpyro_sfs.results.inference_data import to_inference_data
from numpyro_sfs.results.modes import pooled
from numpyro_sfs.results.predictive import LOG_PRIOR_SLOPE

# What an earlier release stored in place of the slopes: each site's mean log prior.
_EXPECTED_LOG_PRIOR = "expected_log_prior"


def _slopes(groups: dict[str, Any]) -> dict[str, np.ndarray]:
    """Those of each site's log prior in the logarithm of its width, of shape (chain, draw)."""
    if LOG_PRIOR_SLOPE in groups:
        return {site: x.values.astype(float) for site, x in groups[LOG_PRIOR_SLOPE].items()}
    if _EXPECTED_LOG_PRIOR not in groups:
        raise ValueError(
            'This needs the log prior. Make the container with `extra_groups=["log_prior"]`.'
        )
    warn_caller(
        "An earlier release made this container, and stored what gives the right figure only for a "
        "plain normal prior. For the other sites, make the container again."
    )
    return {
        site: 2 * (x.values - groups["log_prior"][site].values.reshape(*x.shape, -1).sum(axis=2))
        for site, x in groups[_EXPECTED_LOG_PRIOR].items()
    }


def prior_sensitivity(result: Any, *, sites: str | Sequence[str] | None = None) -> pd.DataFrame:
    """How fast the log evidence and each mode's weight change as a site's prior is made wider.

    There is a row for each latent site, and each figure is a slope: the change for each doubling of
    the width, at the present width. A log evidence of -0.69 is that of a prior far wider than the
    posterior, which halves the evidence when it is doubled. Columns ending in `se` are the errors.

    The width is the prior's scale, as in a normal, a Student, a half-normal, an exponential or a
    gamma law; that of the logarithm in a log-normal; and the range of a uniform. The location and
    any truncation stay. A beta, a Dirichlet, an LKJ, a discrete or an improper prior has no width,
    so its row is NaN, with a warning.

    Args:
        result: A finished `MCMC`, or a container made with `extra_groups=["log_prior"]`.
        sites: As for `modes`.
    """
    if not hasattr(result, "posterior"):
        result = to_inference_data(result, log_likelihood=False, extra_groups=["log_prior"])
    slopes = _slopes(groups_of(result))
    if lacking := [site for site, x in slopes.items() if not np.isfinite(x).all()]:
        warn_caller(
            f"The priors of {lacking} have no width that could be doubled, so their rows are NaN. "
            "To see their effect, run the model with another prior and use `compare_evidence`."
        )
    labels, names = pooled(modes(result, sites=sites).distinct)
    rows: dict[str, dict] = {}
    for site, slope in slopes.items():
        score = math.log(2) * slope
        series = {"log evidence": score}
        for number, name in enumerate(names if len(names) > 1 else []):
            inside = labels == number
            series[f"mode {name}"] = (inside - inside.mean()) * (score - score.mean())
        rows[site] = {}
        for name, x in series.items():
            rows[site] |= {name: x.mean(), f"{name} se": x.std() / np.sqrt(effective_draws(x))}
    return pd.DataFrame.from_dict(rows, "index", float)
