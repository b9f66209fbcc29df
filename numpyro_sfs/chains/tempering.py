"""Decide whether a run is tempered, and tune its ladder. See `moves/ladder.py`."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_sfs.checks.lineages import MIN_LINEAGES
from numpyro_sfs.core import noise
from numpyro_sfs.core.density import Density
from numpyro_sfs.core.device import full_precision
from numpyro_sfs.core.relaxed import Relaxed
from numpyro_sfs.fit.problem import CHEAP, Problem, ShowProgress
from numpyro_sfs.fit.recipe import is_large
from numpyro_sfs.fit.request import ASSUMED_CHAINS
from numpyro_sfs.fit.result import Fit, Outcome
from numpyro_sfs.fit.search.starts import filled_in
from numpyro_sfs.interaction import interrupt
from numpyro_sfs.jaxprs.compiling import compile_for_batches
from numpyro_sfs.model.target import Target
from numpyro_sfs.moves.carry import Carry
from numpyro_sfs.moves.ladder import (
    NUM_PARTNERS,
    TUNING_SHARE,
    Ladder,
    Logistics,
    effective_lineages,
    evaluations_per_sweep,
    on_a_ladder,
    sweep,
)
from numpyro_sfs.moves.move import Jump
from numpyro_sfs.moves.nuts import Nuts
from numpyro_sfs.moves.plan import Plan
from numpyro_sfs.moves.short_trajectories import ShortTrajectories

# Unasked, a draw may take this long, which is some twenty seconds in a usual run. Beside the model,
# a replica's move takes this long, and this much more for each coordinate.
_UNASKED_WORK, _MOVE_COST, _COORDINATE_COST = 5000 * CHEAP, 0.8 * CHEAP, 0.025 * CHEAP
# Rungs for each unit of the barrier, so that about half of the swaps are accepted, within a range.
_RUNGS_PER_BARRIER, _RUNG_RANGE = 1.5, (16, 128)
# Under a transformation they are chosen before the fit.
TRACED_RUNGS = 48
# Points in each rung's archive, within a number of coordinates that every draw has to copy.
_ARCHIVE_RANGE, _ARCHIVE_COORDINATES = (16, 128), 2**19
# A point's width is set by its neighbours this many ranks away, down to this share of the prior's.
_NEIGHBOUR, _NARROWEST = 3, 1e-6
# The lengths of the rounds of tuning. The last leaves the rungs alone, and forecasts the draws.
_ROUNDS = np.array([1, 1, 1, 1, 2, 2, 4, 12])
# The first rung above the base starts here, and may sink by this factor in a round, to a floor.
_FIRST_RUNG, _SINKING, _LOWEST_RUNG = 1e-4, 1e-3, 1e-30
# Trajectories are tuned toward this acceptance, at this speed, from steps of this many sds.
_ACCEPTANCE, _SPEED, _FIRST_STEP = 0.6, 2.0, 0.3
# With the kept point's place, these fill a vector of the processor.
_NUM_PARTICLES = 7
# That of a standard logistic.
_LOGISTIC_SD = math.pi / math.sqrt(3)


class Tuned(NamedTuple):
    """A ladder, and the independent lineages that a usual run should get from it."""

    ladder: Ladder
    lineages: Any


def _heaviest_sds(fit: Fit) -> np.ndarray:
    return fit.plan.reference.component(fit.plan.reference.log_weights.argmax()).scale.sds()


def _num_rungs(sds: np.ndarray, prior_sds: np.ndarray) -> int:
    """By the barrier (Syed et al.) between the prior and a Gaussian like the heaviest mode."""
    precisions = np.maximum((prior_sds / sds) ** 2 - 1, 0)
    t = np.geomspace(1 / (1 + 10 * precisions.max()), 1, 200)
    sds = np.sqrt(((precisions / (1 + t[:, None] * precisions)) ** 2).sum(axis=1) / 2)
    barrier = np.trapezoid(sds, t) / math.sqrt(math.pi)
    # Whole vectors of the processor.
    return int(np.clip(8 * math.ceil(_RUNGS_PER_BARRIER * barrier / 8), *_RUNG_RANGE))


def sweep_evaluations(fit: Fit) -> int:
    """Roughly those of a sweep, were this fit to get a ladder."""
    rungs = TRACED_RUNGS if fit.table is None else _num_rungs(_heaviest_sds(fit), fit.table.base.sd)
    return evaluations_per_sweep(rungs, fit.has_gradient)


def unasked_sweeps(ladder: Ladder, cost: float) -> int:
    """How many a draw can afford, if the user has not said."""
    rungs, d = ladder.positions.shape
    each = cost + _MOVE_COST + _COORDINATE_COST * d
    return int(_UNASKED_WORK / (each * evaluations_per_sweep(rungs, has_gradient=True)))


def is_worthwhile(tuned: Tuned) -> bool:
    """Whether a ladder that the user did not ask for is likely to pay for its time."""
    return bool(tuned.lineages > MIN_LINEAGES / 4)


def ladder_for(
    fit: Fit | None, problem: Problem, rng: np.random.Generator, rungs: int | None = None
) -> Ladder:
    """Before tuning. Its colder half starts at draws of the fit, unless that has failed."""
    prior = filled_in(problem.prior_draws, problem.beta, rng)
    base, d, is_held = (
        Logistics.of(problem.relaxed(rng, prior)),
        problem.dimension,
        problem.is_whole,
    )
    sds = _LOGISTIC_SD * base.scales.mean(axis=0)
    if fit is not None:
        plan = fit.plan
        draws = problem.relaxed(rng, plan.symmetry.canonical(fit.draws.positions))
        rungs = rungs or _num_rungs(np.where(is_held, draws.std(axis=0), _heaviest_sds(fit)), sds)
        is_held = (
            is_held
            | (not fit.has_gradient)
            | (False if plan.is_stepped is None else plan.is_stepped)
        )
    assert rungs is not None
    size = int(np.clip(_ARCHIVE_COORDINATES // (rungs * d), *_ARCHIVE_RANGE))
    archive = base.draw(rng.random((2, size, rungs, d)))
    positions, steps = archive[0].copy(), np.tile(_FIRST_STEP * sds * ~is_held, (rungs, 1))
    widths = np.broadcast_to(_FIRST_STEP * sds, archive.shape).T
    partners, zeros = np.zeros((d, NUM_PARTNERS)), np.zeros(rungs)
    if fit is not None:
        positions[rungs // 2 :] = rng.choice(draws, rungs - rungs // 2)
    t = np.r_[0, np.geomspace(_FIRST_RUNG, 1, rungs - 1)]
    parts = positions, zeros, t, archive.T, widths, partners, steps, zeros[1:], *base, 0
    return Ladder(*(np.asarray(part, problem.prior_draws.dtype) for part in parts))


def _respaced(t: Array, rejections: Array) -> Array:
    """Inverse temperatures between which swaps are rejected equally often."""
    # A rate near one understates its gap.
    barrier = jnp.cumsum(jnp.pad(rejections / jnp.sqrt(1.02 - rejections) + 1e-3, (1, 0)))
    logs = jnp.log(t.at[0].set(jnp.maximum(_SINKING * t[1], _LOWEST_RUNG)))
    inner = jnp.exp(jnp.interp(np.linspace(0, 1, len(t))[1:-1], barrier / barrier[-1], logs))
    return t.at[1:-1].set(inner)


def _widths(archive: Array, scale: Array) -> Array:
    """For each entry, a third of the gap between its neighbours on both sides."""
    order, size = jnp.argsort(archive), archive.shape[-1]
    ordered, ranks = jnp.take_along_axis(archive, order, -1), np.arange(size)
    above, below = (ordered[..., (ranks + x).clip(0, size - 1)] for x in (_NEIGHBOUR, -_NEIGHBOUR))
    gaps = jnp.take_along_axis(above - below, jnp.argsort(order), -1)
    # A replica that did not move leaves no gap.
    return jnp.maximum(gaps / 3, _NARROWEST * scale[:, None, None])


def _partners(positions: Array) -> Array:
    """For each coordinate, the others that are most correlated with it."""
    d = positions.shape[1]
    sizes = jnp.nan_to_num(jnp.abs(jnp.corrcoef(positions.T))).reshape(d, d) - 2 * np.eye(d)
    return jnp.argsort(-sizes)[:, np.arange(NUM_PARTNERS) % max(d - 1, 1)].astype(positions.dtype)


def _round(
    density: Density | Relaxed,
    last: tuple[noise.Stream, Tuned, Array],
    length: Array,
    is_last: Array,
) -> tuple[noise.Stream, Tuned, Array]:
    """Fill the archive anew, with `length` sweeps between its points, and tune on them."""
    stream, (ladder, _), step_sizes = last

    def record(carried: tuple, _: None) -> tuple[tuple, tuple]:
        stream, positions, lineages = carried
        moving = ladder.replace(positions=positions, lineages=lineages)
        stream, replicas, sums = sweep(stream, density, moving, length)
        return (stream, replicas.positions, replicas.lineages), (replicas, sums)

    size, first = ladder.archive.shape[2], (stream, ladder.positions, ladder.lineages)
    (stream, positions, lineages), (seen, sums) = lax.scan(record, first, length=size)
    _, rejections, acceptances, slopes = jax.tree.map(lambda x: x.mean(axis=0) / length, sums)
    t, excess = ladder.inverse_temperatures, (seen.log_targets - seen.log_bases)[:, 1:]
    step_sizes *= jnp.exp(_SPEED * (acceptances - _ACCEPTANCE))
    # Gradients give the widths within modes, however far apart those are.
    widths = jnp.minimum(1 / slopes, 2 * ladder.base_scales.max(axis=0)) * (ladder.step_sizes > 0)
    tuned = ladder.replace(
        positions=positions,
        lineages=lineages,
        inverse_temperatures=jnp.where(is_last, t, _respaced(t, rejections)),
        archive=seen.positions.T,
        widths=_widths(seen.positions.T, ladder.base_scales.max(axis=0)),
        partners=_partners(seen.positions[:, len(t) // 2 :].reshape(-1, positions.shape[1])),
        step_sizes=jnp.minimum(step_sizes, 1)[:, None] * widths,
        log_ratios=is_last * jnp.diff(t) * jnp.nan_to_num(jnp.median(excess, axis=0), neginf=0),
    )
    return (
        stream,
        Tuned(tuned, effective_lineages(seen.lineages[:, -1]).astype(t.dtype)),
        step_sizes,
    )


_compiled_round = compile_for_batches(_round)


def tune(
    target: Target,
    plan: Plan,
    ladder: Ladder,
    stream: Any,
    num_warmup: int,
    show: ShowProgress | None = None,
) -> Tuned:
    """For the ladder's own sweeps a draw. With nothing to `show` progress to, it can be traced."""
    density = on_a_ladder(plan.limiting(target.density), target.space)
    size, num_sweeps = ladder.archive.shape[2], ladder.num_sweeps
    sweeps = TUNING_SHARE * num_warmup * num_sweeps * _ROUNDS / _ROUNDS.sum()
    lengths, is_last = np.ceil(sweeps / size).clip(1).astype(np.int32), _ROUNDS.max() == _ROUNDS
    dtype = ladder.positions.dtype
    ladder = ladder.replace(num_sweeps=np.asarray(num_sweeps, f"int{np.finfo(dtype).bits}"))
    steps = np.full(len(ladder.lineages), _FIRST_STEP, dtype)
    state: Any = stream, Tuned(ladder, np.zeros((), dtype)), steps
    with full_precision():
        if show is None:
            advance = functools.partial(_round, density)
            state = lax.scan(lambda x, y: (advance(x, *y), None), state, (lengths, is_last))[0]
        else:
            for i, length in enumerate(lengths):
                show("tuning the ladder", lengths[:i].sum() / lengths.sum())
                interrupt.check()
                state = jax.device_get(_compiled_round(density, state, length, is_last[i]))
    ladder, lineages = state[1]
    draws = ASSUMED_CHAINS * num_warmup
    return Tuned(ladder, lineages * min(draws * num_sweeps / lengths[-1], draws) / size)


def tempered(outcome: Outcome, tuned: Tuned, num_particles: int | None) -> Outcome:
    """A chain's outcome with a ladder, which takes over what was in doubt about its jumps."""
    checks, plan = outcome.checks, outcome.plan
    # Jumps follow every sweep, so one small pick each time is enough.
    size = num_particles or min(plan.jump.num_particles, _NUM_PARTICLES)
    one = np.ones((), plan.num_warmup.dtype)
    plan = plan.changing(Jump, num_particles=size, num_picks=one, period=None)
    if not is_large(len(tuned.ladder.base_mean)):
        # The ladder's own trajectories do its work, in far less time.
        plan = plan.without(Nuts, ShortTrajectories, Carry)
    zero = 0 * checks["crowded"]
    # Beside a crowd, every scout finds more. Otherwise such finds may be needles, which the ladder
    # would miss as well.
    finds = "crowded", "rare_mass", "stray_mass", "breaks_symmetry"
    checks = checks | {name: checks[name] * (1 - checks["crowded"]) for name in finds}
    checks |= {
        "relies_on_jumps": zero,
        "autocorrelation": zero,
        "sweep_evaluations": zero + tuned.ladder.most_evaluations(),
        "num_sweeps": zero + tuned.ladder.num_sweeps.astype(zero.dtype),
        "lineages": zero + tuned.lineages.astype(zero.dtype),
    }
    return outcome._replace(plan=plan._replace(moves=(tuned.ladder, *plan.moves)), checks=checks)
