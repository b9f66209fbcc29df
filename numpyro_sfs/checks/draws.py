"""Check the kept draws: each chain again, and the chains against each other."""

import itertools
import math
import warnings
from typing import Any

import numpy as np
from numpyro.diagnostics import split_gelman_rubin
from scipy import stats
from scipy.special import ndtri, xlogy

from numpyro_sfs.checks import (
    budget,
    edge,
    failures,
    integers,
    lineages,
    mixing,
    necks,
    paths,
    warmup,
)
from numpyro_sfs.checks.autocorrelation import COORDINATES_AT_ONCE, effective_draws
from numpyro_sfs.checks.doubts import MORE_DRAWS, MORE_WARMUP, TEMPER, Doubt, merge
from numpyro_sfs.fit.plan import STICKY_WAIT
from numpyro_sfs.model.layout import scalar_columns
from numpyro_sfs.model.target import Target
from numpyro_sfs.moves.ladder import Ladder
from numpyro_sfs.moves.nuts import Nuts
from numpyro_sfs.moves.pick_blocks import PickBlocks
from numpyro_sfs.run.record import Run, indicators, of_chain

# Fewer draws than this cannot tell a slow chain from bad luck.
MIN_DRAWS = 100
# The chance that a test of agreement raises a false alarm.
FALSE_ALARM_RATE = 1e-4
_MAX_RHAT = 1.03
# Less than this outside the heaviest mode moves no summary, whatever its true weight.
_NOTABLE_MODES = 0.01
# More of the draws than this at sticky points can shift a mean by a tenth of an sd.
_MAX_HELD = 0.03
# A spread is in doubt if it has this autocorrelation time, and in a usual run this relative error.
_SLOW_TIME, _USUAL_DRAWS, _MAX_SD_ERROR = 4.0, 4000, 0.1
# Chains that differ by less than this, summed over the modes, agree for every purpose.
_NOTABLE_DISAGREEMENT = 0.025
# Sticky points do no harm if NUTS passes through them so often that their share has this error.
_HARMLESS_ERROR = 0.02
# Two evaluations of one model differ by rounding: in a long sum by this many units in the last
# place, and after an ill-conditioned step by this many nats. Several draws outvote a stray one.
_ROUNDING_UNITS, _ROUNDING_NATS, _RECHECKED_DRAWS = 200, 0.5, 32


def normal_scores(positions: np.ndarray) -> np.ndarray:
    """Ranks mapped to normal quantiles, so that heavy tails do not upset the diagnostics."""
    flat = positions.reshape(math.prod(positions.shape[:-1]), positions.shape[-1])
    ranks = stats.rankdata(flat, axis=0).astype(float)
    return ndtri(ranks / (len(flat) + 1)).reshape(positions.shape)


def _pareto_k(log_weights: np.ndarray) -> float:
    log_weights = np.maximum(log_weights.ravel().astype(float), -1e30)
    if len(log_weights) < MIN_DRAWS or np.ptp(log_weights) < 1:
        return 0.0  # too few weights to fit a tail, or too even to have one
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            from arviz_stats.base import array_stats
        except ImportError:
            from arviz import psislw

            return float(psislw(log_weights)[1])
        return float(array_stats.pareto_khat(log_weights[None], tail="right", log_weights=True))


def _judge_paths(run: Run, chain: int, pareto_k: float) -> list[Doubt]:
    fields = of_chain(run.fields, chain)
    return paths.judge(
        fields["position"],
        fields["log_weight"],
        fields["stein_ess"],
        fields["component"],
        run.warmup_checks["component_masses"][chain],
        pareto_k,
    )


def judge_jumps(run: Run, chain: int) -> list[Doubt]:
    """Whether one chain's moves at t = 0 reached all of its mass."""
    fields, plan = of_chain(run.fields, chain), run.plans[chain]
    rate = float((1 - (1 - fields["accept_prob"].astype(float)) ** plan.jump.num_jumps).mean())
    rate *= plan.jump.period or 1
    if isinstance(plan.jump, PickBlocks) and plan.jump.num_steps > 1:
        # Picks of a few blocks change mode too, so only a chain that stands still is stuck.
        return mixing.judge_jumps(rate, _pooled([_held_share(x) for x in run.positions], chain))
    in_all = run.fields["log_ratio"] > np.log(STICKY_WAIT)
    is_sticky, shares = in_all[chain], in_all.mean(axis=1)
    error = is_sticky.std() / np.sqrt(len(run.positions) * effective_draws(is_sticky[None]))
    is_harmless = plan.find(Nuts) and 0 < error < _HARMLESS_ERROR
    return mixing.judge_jumps(rate, 0.0 if is_harmless else _pooled(shares, chain))


def _pooled(shares: Any, chain: int) -> float:
    """One long wait is a large share of a chain. It moves the result by its share of all draws."""
    return float(min(shares[chain], np.mean(shares)))


def _held_share(positions: np.ndarray) -> float:
    """The share of the draws that belong to long runs of one point."""
    moves = np.flatnonzero(np.diff(positions, axis=0).any(axis=1))
    holds = np.diff([-1, *moves, len(positions) - 1])
    return float(holds[holds > STICKY_WAIT].sum() / len(positions))


def _has_several_modes(labels: np.ndarray) -> bool:
    return bool((labels > 0).mean() > _NOTABLE_MODES)


def _judge_lags(positions: np.ndarray, names: list[str]) -> list[Doubt]:
    """Whether one chain moves in each of these coordinates."""
    scores = normal_scores(positions)
    lags = 1 - (np.diff(scores, axis=0) ** 2).mean(axis=0) / (2 * scores.var(axis=0) + 1e-300)
    return mixing.judge_movement(float(lags.max()), names[lags.argmax()]) if names else []


def names_in(target: Target) -> list[str]:
    """That of each unconstrained coordinate."""
    return list(scalar_columns({site.name: site.indices for site in target.site_shapes}, 0))


def _judge_draws(
    run: Run, chain: int, positions: np.ndarray, names: list[str], labels: np.ndarray
) -> list[Doubt]:
    found = _judge_lags(positions, names)
    # NUTS can cross between shallow modes by itself, which the count of changes below would show.
    needs_jumps = _has_several_modes(labels) and not any(map(run.plans[chain].find, (Nuts, Ladder)))
    # Among whole numbers sweeps change mode too, and a chain rightly stays at a likely value.
    is_real = not run.target.sites.integers
    if is_real and (run.warmup_checks["relies_on_jumps"][chain] or needs_jumps):
        found += judge_jumps(run, chain)
    elif names and (share := _held_share(positions)) > _MAX_HELD:
        message = (
            f"For {share:.0%} of the draws the chain stood still, where neither jumps nor the "
            f"corrector work. A tail may be off by that much of the mass."
        )
        found.append(Doubt("heavy_tails", message, (TEMPER,)))
    own = labels[chain]
    due = len(own) * (1 - ((np.bincount(own) / len(own)) ** 2).sum())
    return found + mixing.judge_changes(int(np.count_nonzero(np.diff(own))), due, len(own))


def _judge_modes(labels: np.ndarray) -> list[Doubt]:
    """A likelihood-ratio test, for each mode, that all chains give it one weight."""
    inside = indicators(labels)
    shares = inside.mean(axis=1)
    sizes = np.mean([effective_draws(chain[None]) for chain in inside], axis=0)
    pooled = np.clip(shares.mean(axis=0), 1e-12, 1 - 1e-12)
    deviances = xlogy(shares, shares / pooled) + xlogy(1 - shares, (1 - shares) / (1 - pooled))
    chances = stats.chi2.sf(2 * sizes * deviances.sum(axis=0), len(shares) - 1)
    spreads = np.ptp(shares, axis=0) * (chances * len(chances) < FALSE_ALARM_RATE)
    if spreads.sum() <= _NOTABLE_DISAGREEMENT:
        return []
    worst = int(spreads.argmax())
    message = (
        f"The chains disagree on the modes: they give mode {worst} weights from "
        f"{shares[:, worst].min():.3f} to {shares[:, worst].max():.3f}. Its pooled weight may be "
        f"off by {spreads[worst] / 2:.2f}, and a mode that one chain missed may have company that "
        "all did."
    )
    return [Doubt("modes_disagree", message, (MORE_WARMUP, TEMPER))]


def _slow_sd_error(site: np.ndarray) -> float:
    """The largest relative error of an sd that is large because the chains are slow."""
    positions = site.reshape(*site.shape[:2], -1)
    total, errors = positions.shape[0] * positions.shape[1], []
    for part in np.array_split(positions, positions.shape[2] // COORDINATES_AT_ONCE + 1, axis=2):
        squares = (part - part.mean(axis=(0, 1), dtype=float)) ** 2
        sizes = effective_draws(squares)
        spread = squares.std(axis=(0, 1)) / (squares.mean(axis=(0, 1)) + 1e-300)
        errors += list((spread / 2 / np.sqrt(sizes))[total / sizes > _SLOW_TIME])
    return max(errors, default=0)


def judge_tails(run: Run, sites: dict[str, np.ndarray]) -> list[Doubt]:
    """Rare and long visits to a tail are the only sign that the corrector can hardly enter it.

    They must show in a site and in its coordinates. A scale near zero has a long tail only in its
    logarithm, and one with a Cauchy prior has no sd to estimate, though its logarithm has.
    """
    (error, name), total = (0.0, ""), run.positions.shape[0] * run.positions.shape[1]
    for site in run.target.site_shapes:
        if site.indices.size and site.name not in run.target.sites.integers:
            unconstrained = run.positions[..., site.indices.ravel()]
            forms = unconstrained, sites.get(site.name, unconstrained)
            error, name = max((error, name), (min(map(_slow_sd_error, forms)), site.name))
    # A short run is judged as if it had the usual length. A long one has earned its small error.
    if error * np.sqrt(min(total / _USUAL_DRAWS, 1)) <= _MAX_SD_ERROR:
        return []
    message = (
        f"The chains visit a tail seldom and stay long: the standard deviation of `{name}` is "
        f"uncertain by {error:.0%}, and may be too small."
    )
    return [Doubt("heavy_tails", message, (MORE_DRAWS,))]


def rhats_of(*forms: np.ndarray) -> np.ndarray:
    """The largest split R-hat of each coordinate, among several forms of the draws."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.max([split_gelman_rubin(x) for x in forms], axis=0)


def _judge_rhat(positions: np.ndarray, names: list[str]) -> list[Doubt]:
    scores = normal_scores(positions)
    rhats = rhats_of(scores, np.abs(scores))
    # The second term is what chance gives a short run.
    if rhats.max(initial=1) <= _MAX_RHAT + 10 / positions.shape[1]:
        return []
    worst = rhats.argmax()
    halves = [half.mean(axis=1) for half in np.array_split(scores[..., worst], 2, axis=1)]
    message = (
        f"The chains, or their halves, differ in `{names[worst]}`: R-hat is {rhats[worst]:.2f}, "
        f"and their centres lie up to {np.ptp(halves):.1f} sds apart."
    )
    return [Doubt("chains_disagree", message, (MORE_DRAWS, TEMPER))]


def _judge_data(run: Run) -> list[Doubt]:
    """`MCMC` reuses its compiled loop when an array was changed in place, or a global was."""
    if run.target.is_misread:
        return [warmup.WRONG_SUM]
    recorded = -run.fields["potential_energy"][:, -_RECHECKED_DRAWS:].astype(float).ravel()
    again = run.log_density(np.concatenate(run.positions[:, -_RECHECKED_DRAWS:]))
    if run.target.meter is not None and run.target.meter.refused:
        return []
    rounding = _ROUNDING_UNITS * np.finfo(run.positions.dtype).eps
    same = np.isclose(again, recorded, rtol=rounding, atol=_ROUNDING_NATS)
    return [] if same.mean() >= 0.5 else [warmup.CHANGED_MODEL]


def judge(whole: Run, labels: np.ndarray) -> list[Doubt]:
    """Every doubt about the draws of a run, given their regions once they are folded."""
    run, (chains, draws) = whole.folded(), labels.shape
    # Copies would hide how a chain moves within one, and folding how it moves between them.
    positions = np.dstack([run.positions, whole.positions]) if run.is_folded else run.positions
    names = names_in(run.target)
    if run.target.sites.integers:
        is_real = ~run.target.is_whole
        positions, names = positions[..., is_real], list(itertools.compress(names, is_real))
    names *= 1 + run.is_folded
    pareto_k = _pareto_k(run.fields["log_weight"]) if run.is_euler else 0.0

    def of_one(chain: int) -> list[Doubt]:
        found = warmup.judge(of_chain(run.warmup_checks, chain), has_draws=True)
        if draws < MIN_DRAWS:
            return found
        if run.is_euler:
            return _judge_paths(run, chain, pareto_k) + found
        return _judge_draws(run, chain, positions[chain], names, labels) + found

    found = merge(map(of_one, range(chains))) + _judge_data(whole)
    found += edge.judge(whole, names_in(run.target))
    found += failures.judge(run.target, run.plans[0])
    if run.target.ledger is not None:
        found += budget.judge(run.target.ledger.account, draws)
    if (count := run.num_lineages) is not None:
        found += lineages.judge(count, float(run.warmup_checks["num_sweeps"][0]), False)
    if chains > 1:
        found += _judge_modes(labels)
    if draws >= MIN_DRAWS and run.is_euler:
        found += paths.judge_modes(run.fields["log_weight"].ravel(), labels.ravel())
    if draws >= MIN_DRAWS and run.target.sites.integers:
        found += integers.judge(run)
    if draws >= MIN_DRAWS:
        found += _judge_rhat(positions, names)
        found += necks.judge(run, names)
    return found
