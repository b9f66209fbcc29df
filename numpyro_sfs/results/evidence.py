"""The log evidence: from quantities that the draws recorded or, where those fall short, anew."""

import dataclasses
from typing import Any

import jax
import numpy as np
from scipy.special import expit, logsumexp

from numpyro_sfs.checks.autocorrelation import effective_draws, error_between
from numpyro_sfs.checks.draws import MIN_DRAWS
from numpyro_sfs.core.device import full_precision
from numpyro_sfs.core.space import Space, ruled_out
from numpyro_sfs.fit.evidence import (
    Anneal,
    Works,
    annealed_evidence,
    best_start,
    from_the_reference,
)
from numpyro_sfs.jaxprs.compiling import compile_for_batches
from numpyro_sfs.moves.integers.jump_and_sweep import JumpAndSweep
from numpyro_sfs.moves.integers.sweeps import Sweeper
from numpyro_sfs.moves.integers.walks import anneal
from numpyro_sfs.moves.ladder import Ladder
from numpyro_sfs.moves.prefetch import Prefetch
from numpyro_sfs.run.record import Run

# At this standard error, the log evidence is within 0.05 all but once in a thousand runs.
_GOAL = 0.015
# Annealing may take a few times the evaluations of the dearest draws.
_EVALUATIONS_PER_DRAW = 500
# Among whole numbers it may take this many sweeps for each draw, or this many times the draws' own.
_SWEEPS_PER_DRAW, _EFFORT_BESIDE_THE_DRAWS = 40, 3
# Terms of a bridge whose mean is below this rest on a few of the draws.
_MIN_OVERLAP = 0.01


@dataclasses.dataclass(frozen=True)
class Evidence:
    """The log marginal likelihood. The difference between two models is a log Bayes factor."""

    value: float
    se: float
    """The standard error, which includes disagreement between chains."""
    improper_prior: bool
    """If true, `value` is defined only up to a constant, and gives no Bayes factor."""

    def __str__(self) -> str:
        note = " (up to a constant: a prior is not normalised)" if self.improper_prior else ""
        return f"log evidence {self.value:.3f} ± {self.se:.3f}{note}"


def _bridge(run: Run) -> tuple[np.ndarray, np.ndarray]:
    """Bridge sampling (Meng and Wong, 1996) between the fresh points and the draws.

    With c fixed in warm-up, Z / c = E_q[g / (g + c)] / E_μ[c / (g + c)]. Both terms are bounded,
    so the estimate stays steady where the plain mean of g would not.
    """
    of_fresh = run.fields["bridge"].astype(float) + 1e-300
    of_draws = expit(-run.fields["log_ratio"].astype(float)) + 1e-300
    above, below = of_fresh.mean(axis=1, keepdims=True), of_draws.mean(axis=1, keepdims=True)
    values = [plan.log_z for plan in run.plans] + np.log(above / below)[:, 0]
    return values, of_fresh / above - of_draws / below


def _mean_weight(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    log_weights = np.maximum(log_weights.astype(float), -1e30)
    values = logsumexp(log_weights, axis=1) - np.log(log_weights.shape[1])
    return values, np.exp(log_weights - values[:, None])


def _up_the_ladder(run: Run) -> tuple[np.ndarray, np.ndarray]:
    """The same between each two rungs, of which the hottest has a mass of one."""
    terms = run.fields["rungs"].astype(float) + 1e-300
    means = terms.mean(axis=1, keepdims=True)
    ladders = [ladder for plan in run.plans if (ladder := plan.find(Ladder))]
    steps = [x.log_ratios for x in ladders] + np.log(means[:, 0, 0] / means[:, 0, 1])
    influence = (terms / means).sum(axis=3) @ np.array([1, -1])
    # Between two rungs that hardly meet, the terms are steady and mean nothing.
    return steps.sum(axis=1), influence * np.maximum(_MIN_OVERLAP / means.min(), 1).clip(max=1e6)


def _with_errors(values: np.ndarray, influence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sizes = effective_draws(influence.T[None])
    variances = influence.var(axis=1, ddof=1) if influence.shape[1] > 1 else np.inf
    return values, np.sqrt(variances / sizes)


def by_chain(run: Run) -> tuple[np.ndarray, np.ndarray]:
    """Each chain's estimate, and its standard error."""
    if run.is_euler:
        return _with_errors(*_mean_weight(run.fields["log_weight"]))
    by_jumps = _with_errors(*_bridge(run))
    # Where the reference meets no draw, its terms are all alike, and its error is no guide.
    meets = expit(-run.fields["log_ratio"].astype(float)).mean() > _MIN_OVERLAP
    if not run.has(Ladder):
        is_a_guide = meets or not run.target.sites.integers
        return by_jumps if is_a_guide else (by_jumps[0], np.maximum(by_jumps[1], 1))
    by_rungs = _with_errors(*_up_the_ladder(run))
    is_better = meets and combine(run, *by_jumps).se < combine(run, *by_rungs).se
    return by_jumps if is_better else by_rungs


def _evidence(run: Run, value: float, error: float) -> Evidence:
    # The density itself is only known to the precision of its floats.
    rounding = np.finfo(run.positions.dtype).eps * abs(value)
    return Evidence(value, float(np.hypot(error, rounding)), run.target.sites.improper)


def combine(run: Run, values: np.ndarray, errors: np.ndarray) -> Evidence:
    """The evidence over all chains."""
    value = float(logsumexp(values) - np.log(len(values)))
    within = np.sqrt((errors**2).mean() / len(errors))
    return _evidence(run, value, max(within, float(error_between(values))))


def deserves_annealing(run: Run, found: Evidence) -> bool:
    """Whether the recorded estimate is poor, and a better one can be had."""
    if run.is_euler or run.product is not None or run.positions.shape[1] < MIN_DRAWS:
        return False
    # Annealing would take a hundred times the calls of a costly or a capped model's draws.
    if run.has(Prefetch) or run.target.meter is not None:
        return False
    if run.target.sites.integers:
        return found.se > _GOAL and not run.target.density.is_costly
    is_sound = run.warmup_checks["relies_on_jumps"].all() or run.has(Ladder)
    return found.se > 1.5 * _GOAL or not is_sound


def _effective_size(series: np.ndarray) -> float:
    """Of a series along all the chains, one after another."""
    return float(effective_draws(series[None]))


@compile_for_batches
def _anneal(sweeper: Sweeper, *rest: Any) -> Any:
    with full_precision():
        return anneal(sweeper, *rest)


def _from_the_tables(jump: JumpAndSweep, space: Space, rng: np.random.Generator) -> Anneal:
    """Paths whose cost is in sweeps."""
    sweeper = jax.device_put(jump.sweeper(space))

    def work(starts: np.ndarray, num_steps: int, is_backward: bool) -> np.ndarray:
        streams = rng.integers(2**32, size=(len(starts), 2), dtype=np.uint32)
        return ruled_out(np.asarray(_anneal(sweeper, streams, starts, num_steps, is_backward)))

    return lambda starts, steps: Works(
        work(starts, steps, False), work(starts, steps, True), 2 * len(starts) * steps
    )


def by_annealing(run: Run) -> Evidence:
    """An estimate that takes evaluations of its own. The draws fix its random numbers."""
    draws, plan, space = np.concatenate(run.positions), run.plans[0], run.target.space
    rng, count = np.random.default_rng(np.frombuffer(draws[-1].tobytes(), np.uint8)), len(draws)
    with np.errstate(all="ignore"):
        if isinstance(jump := plan.jump, JumpAndSweep) and space is not None:
            limited = dataclasses.replace(space, density=plan.limiting(space.density))
            paths = _from_the_tables(jump, limited, rng)
            each = max(
                _EFFORT_BESIDE_THE_DRAWS * jump.num_picks * jump.num_sweeps, _SWEEPS_PER_DRAW
            )
        else:
            problem, each = run.folded().problem(), _EVALUATIONS_PER_DRAW
            reference, draws = best_start(problem, rng, plan.reference, draws.astype(float))
            paths = from_the_reference(problem, rng, reference, draws)
        return _evidence(
            run, *annealed_evidence(paths, draws, _GOAL, each * count, _effective_size)
        )
