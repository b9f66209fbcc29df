"""Checks of the evidence."""

import numpy as np
from scipy import stats

from numpyro_sfs.checks import draws
from numpyro_sfs.checks.doubts import MORE_DRAWS, MORE_WARMUP, Doubt, merge
from numpyro_sfs.moves.ladder import Ladder
from numpyro_sfs.run.record import Run

# Chains whose log evidences lie this close agree for every purpose.
_TOLERANCE = 0.05
# Past this standard error, a Bayes factor is uncertain by over 20 %.
_MAX_ERROR = 0.1


def judge_agreement(values: np.ndarray, errors: np.ndarray) -> list[Doubt]:
    """Chains that disagree on it have seen different mass, so the draws are in doubt too."""
    deviance = ((values - values.mean()) ** 2).sum() / ((errors**2).mean() + 1e-300)
    if (
        np.ptp(values) > _TOLERANCE
        and stats.chi2.sf(deviance, len(values) - 1) < draws.FALSE_ALARM_RATE
    ):
        message = (
            f"The chains disagree on the log evidence, from {values.min():.2f} to "
            f"{values.max():.2f}, so some have missed mass that others found."
        )
        return [Doubt("evidence_disagrees", message, (MORE_WARMUP,))]
    return []


def judge_error(error: float) -> list[Doubt]:
    """Whether the standard error is too large to be of use."""
    if error <= _MAX_ERROR:
        return []
    message = (
        f"The log evidence has a standard error of {error:.2f}, and an error that large is itself "
        "uncertain."
    )
    return [Doubt("noisy_evidence", message, (MORE_DRAWS,))]


def judge_bridge(run: Run, error: float) -> list[Doubt]:
    """Doubts about the estimate that the draws recorded, which need not concern the draws."""
    chains, num_draws = run.positions.shape[:2]
    if num_draws < draws.MIN_DRAWS:
        return []
    needs_none = run.is_euler or run.has(Ladder) or run.target.sites.integers
    jumps = [] if needs_none else merge(draws.judge_jumps(run, chain) for chain in range(chains))
    return jumps + judge_error(error)
