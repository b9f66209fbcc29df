"""Check the kept draws: each chain again, and the chains against each other."""

import warnings

import numpy as np
from numpyro.diagnostics import split_gelman_rubin
from scipy import stats
from scipy.special import ndtri, xlogy

from numpyro_sfs.checks import mixing, paths, warmup
from numpyro_sfs.checks.autocorrelation import effective_draws
from numpyro_sfs.checks.findings import Finding, merge
from numpyro_sfs.checks.record import Run, indicators, of_chain
from numpyro_sfs.fit.plan import STICKY_WAIT

# Fewer draws than this cannot tell a slow chain from bad luck.
_MIN_DRAWS = 100
# The chance that a test of agreement raises a false alarm.
_FALSE_ALARM_RATE = 1e-4
# Chains whose log evidences lie this close agree for every purpose.
_EVIDENCE_TOLERANCE = 0.05
# Past this standard error, a Bayes factor is uncertain by over 20 %.
_MAX_EVIDENCE_ERROR = 0.1
_MAX_RHAT = 1.03
# A chain should change mode at least this share as often as independent draws would.
_MIN_SWITCH_SHARE = 0.05
# Independent draws would have to change mode this often for that to be judged.
_MIN_DUE_SWITCHES = 50
# Two evaluations of one model differ by rounding: in a long sum by this many units in the last
# place, and after an ill-conditioned step by this many nats. Several draws outvote a stray one.
_ROUNDING_UNITS, _ROUNDING_NATS, _RECHECKED_DRAWS = 200, 0.5, 32

_SEARCH_HARDER = "Raise `num_warmup` until the chains agree."


def _normal_scores(positions: np.ndarray) -> np.ndarray:
    """Ranks mapped to normal quantiles, so that heavy tails do not upset the diagnostics."""
    flat = positions.reshape(-1, positions.shape[-1])
    return ndtri(stats.rankdata(flat, axis=0) / (len(flat) + 1)).reshape(positions.shape)


def _pareto_k(log_weights: np.ndarray) -> float:
    log_weights = np.maximum(log_weights.ravel().astype(float), -1e30)
    if len(log_weights) < _MIN_DRAWS or np.ptp(log_weights) < 1:
        return 0.0  # too few weights to fit a tail, or too even to have one
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            from arviz_stats.base import array_stats
        except ImportError:
            from arviz import psislw

            return float(psislw(log_weights)[1])
        return float(array_stats.pareto_khat(log_weights[None], tail="right", log_weights=True))


def _judge_paths(run: Run, chain: int, pareto_k: float) -> list[Finding]:
    fields = of_chain(run.fields, chain)
    return paths.judge(
        fields["position"],
        fields["log_weight"],
        fields["stein_ess"],
        fields["component"],
        run.warmup_checks["component_masses"][chain],
        pareto_k,
    )


def _judge_draws(run: Run, chain: int, labels: np.ndarray) -> list[Finding]:
    fields = of_chain(run.fields, chain)
    scores = _normal_scores(fields["position"])
    lags = 1 - (np.diff(scores, axis=0) ** 2).mean(axis=0) / (2 * scores.var(axis=0) + 1e-300)
    picks = (run.adapt_state["num_sweeps"] * run.adapt_state["num_picks"])[chain]
    found = mixing.judge(
        float(lags.max()),
        float((1 - (1 - fields["accept_prob"].astype(float)) ** picks).mean()),
        float((fields["log_ratio"] > np.log(STICKY_WAIT)).mean()),
    )
    own = labels[chain]
    due = len(own) * (1 - ((np.bincount(own) / len(own)) ** 2).sum())
    switches = np.count_nonzero(np.diff(own))
    if due > _MIN_DUE_SWITCHES and switches < _MIN_SWITCH_SHARE * due:
        message = (
            f"The chain changed mode {switches} times in {len(own)} draws, so the weights of the "
            "modes are unreliable. Raise `num_warmup`, `num_particles` or `num_samples`."
        )
        found.append(Finding("few_mode_changes", message))
    return found


def _judge_modes(labels: np.ndarray) -> list[Finding]:
    """A likelihood-ratio test, for each mode, that all chains give it one weight."""
    inside = indicators(labels)
    shares = inside.mean(axis=1)
    sizes = np.mean([effective_draws(chain[None]) for chain in inside], axis=0)
    pooled = np.clip(shares.mean(axis=0), 1e-12, 1 - 1e-12)
    deviances = xlogy(shares, shares / pooled) + xlogy(1 - shares, (1 - shares) / (1 - pooled))
    chances = stats.chi2.sf(2 * sizes * deviances.sum(axis=0), len(shares) - 1)
    worst = int(chances.argmin())
    if chances[worst] * len(chances) >= _FALSE_ALARM_RATE:
        return []
    message = (
        f"The chains disagree on the modes: they give mode {worst} weights from "
        f"{shares[:, worst].min():.3f} to {shares[:, worst].max():.3f}. The pooled weights are "
        f"wrong, and a mode that one chain missed may have company that all did. {_SEARCH_HARDER}"
    )
    return [Finding("modes_disagree", message)]


def _judge_evidence(values: np.ndarray, errors: np.ndarray) -> list[Finding]:
    variance = (errors**2).mean() + 1e-300
    deviance = ((values - values.mean()) ** 2).sum() / variance
    if np.ptp(values) > _EVIDENCE_TOLERANCE and (
        stats.chi2.sf(deviance, len(values) - 1) < _FALSE_ALARM_RATE
    ):
        message = (
            f"The chains disagree on the log evidence, from {values.min():.2f} to "
            f"{values.max():.2f}, so some have missed mass that others found. {_SEARCH_HARDER}"
        )
        return [Finding("evidence_disagrees", message)]
    if (error := np.sqrt(variance / len(values))) > _MAX_EVIDENCE_ERROR:
        message = (
            f"The log evidence has a standard error of {error:.2f}, and an error that large is "
            "itself uncertain. Raise `num_samples` or `num_particles`."
        )
        return [Finding("noisy_evidence", message)]
    return []


def _judge_rhat(positions: np.ndarray) -> list[Finding]:
    scores = _normal_scores(positions)
    with np.errstate(divide="ignore", invalid="ignore"):
        rhat = float(np.max([split_gelman_rubin(x) for x in (scores, np.abs(scores))]))
    # The second term is what chance gives a short run.
    if rhat <= _MAX_RHAT + 10 / positions.shape[1]:
        return []
    message = (
        f"The chains, or their halves, differ: R-hat is {rhat:.2f}, so they have not all explored "
        "the same posterior. Raise `num_warmup` and `num_samples`."
    )
    return [Finding("chains_disagree", message)]


def _judge_data(run: Run) -> list[Finding]:
    """`MCMC` reuses its compiled loop when an array was changed in place, or a global was."""
    recorded = -run.fields["potential_energy"][:, -_RECHECKED_DRAWS:].astype(float).ravel()
    again = run.log_density(np.concatenate(run.positions[:, -_RECHECKED_DRAWS:]))
    rounding = _ROUNDING_UNITS * np.finfo(run.positions.dtype).eps
    same = np.isclose(again, recorded, rtol=rounding, atol=_ROUNDING_NATS)
    return [] if same.mean() >= 0.5 else [warmup.CHANGED_MODEL]


def judge(
    run: Run, labels: np.ndarray, log_evidences: np.ndarray, errors: np.ndarray
) -> list[Finding]:
    """Every doubt about a run, given its modes and each chain's evidence."""
    chains, draws = labels.shape
    pareto_k = _pareto_k(run.fields["log_weight"]) if run.is_euler else 0.0

    def of_one(chain: int) -> list[Finding]:
        found = warmup.judge(of_chain(run.warmup_checks, chain))
        if draws < _MIN_DRAWS:
            return found
        if run.is_euler:
            return _judge_paths(run, chain, pareto_k) + found
        return _judge_draws(run, chain, labels) + found

    found = merge(map(of_one, range(chains))) + _judge_data(run)
    if chains > 1:
        found += _judge_modes(labels)
    if draws >= _MIN_DRAWS and run.is_euler:
        found += paths.judge_modes(run.fields["log_weight"].ravel(), labels.ravel())
    if draws >= _MIN_DRAWS:
        found += _judge_evidence(log_evidences, errors) + _judge_rhat(run.positions)
    return found
