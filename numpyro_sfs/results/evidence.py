"""The log evidence, from quantities that the draws recorded."""

import dataclasses

import numpy as np
from scipy.special import expit, logsumexp

from numpyro_sfs.checks.autocorrelation import effective_draws, error_between
from numpyro_sfs.checks.record import Run


@dataclasses.dataclass(frozen=True)
class Evidence:
    """The log marginal likelihood. The difference between two models is a log Bayes factor."""

    value: float
    se: float
    """The standard error, which includes disagreement between chains."""
    improper_prior: bool
    """If true, `value` is defined only up to a constant, and gives no Bayes factor."""

    def __str__(self) -> str:
        note = " (up to a constant: a prior is improper)" if self.improper_prior else ""
        return f"log evidence {self.value:.3f} ± {self.se:.3f}{note}"


def _bridge(run: Run) -> tuple[np.ndarray, np.ndarray]:
    """Bridge sampling (Meng and Wong, 1996) between the fresh points and the draws.

    With c fixed in warm-up, Z / c = E_q[g / (g + c)] / E_μ[c / (g + c)]. Both terms are bounded,
    so the estimate stays steady where the plain mean of g would not.
    """
    of_fresh = run.fields["bridge"].astype(float) + 1e-300
    of_draws = expit(-run.fields["log_ratio"].astype(float)) + 1e-300
    above, below = of_fresh.mean(axis=1, keepdims=True), of_draws.mean(axis=1, keepdims=True)
    values = run.adapt_state["log_z"] + np.log(above / below)[:, 0]
    return values, of_fresh / above - of_draws / below


def _mean_weight(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    log_weights = np.maximum(log_weights.astype(float), -1e30)
    values = logsumexp(log_weights, axis=1) - np.log(log_weights.shape[1])
    return values, np.exp(log_weights - values[:, None])


def by_chain(run: Run) -> tuple[np.ndarray, np.ndarray]:
    """Each chain's estimate, and its standard error."""
    values, influence = _mean_weight(run.fields["log_weight"]) if run.is_euler else _bridge(run)
    sizes = effective_draws(influence.T[None])
    variances = influence.var(axis=1, ddof=1) if influence.shape[1] > 1 else np.inf
    return values, np.sqrt(variances / sizes)


def combine(run: Run, values: np.ndarray, errors: np.ndarray) -> Evidence:
    """The evidence over all chains."""
    value = float(logsumexp(values) - np.log(len(values)))
    within = np.sqrt((errors**2).mean() / len(errors))
    # The density itself is only known to the precision of its floats.
    rounding = np.finfo(run.positions.dtype).eps * abs(value)
    error = np.hypot(max(within, float(error_between(values))), rounding)
    return Evidence(value, float(error), run.target.sites.improper)
