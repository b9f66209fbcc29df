"""One chain's warm-up, in the model's types and in the shapes that its state will have."""

import math
from typing import Any

import jax
import numpy as np

from numpyro_sfs.chains.tempering import sweep_evaluations
from numpyro_sfs.fit.integers.planning import idle_plan
from numpyro_sfs.fit.integers.problem import IntegerProblem
from numpyro_sfs.fit.own_scout import ChainStart
from numpyro_sfs.fit.plan import Forecast, first_tuning
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.recipe import is_large, usual_trajectory
from numpyro_sfs.fit.regimes import Regime
from numpyro_sfs.fit.request import Request
from numpyro_sfs.fit.result import Fit, Outcome
from numpyro_sfs.fit.rounding import unbounded
from numpyro_sfs.moves.carry import Carry
from numpyro_sfs.moves.diffuse import Diffuse
from numpyro_sfs.moves.integers.jump_and_sweep import JumpAndSweep
from numpyro_sfs.moves.nuts import Nuts
from numpyro_sfs.moves.pick_blocks import PickBlocks
from numpyro_sfs.moves.plan import Plan
from numpyro_sfs.moves.short_trajectories import ShortTrajectories
from numpyro_sfs.proposals.reference import Gaussian, Reference, max_components
from numpyro_sfs.proposals.scales import diagonal_scale
from numpyro_sfs.proposals.warp import MAX_DRIVERS, Warp

# A quick model's unused particles and components take less time than compiling for fewer would.
_USUAL_PARTICLES, _USUAL_SIZES = 15, (16, 32, 64, 128)


def with_the_models_types(tree: Any, dtype: Any) -> Any:
    """As arrays whose floats and integers are as wide as `dtype`."""
    types = {"b": bool, "i": f"int{np.finfo(dtype).bits}", "u": np.uint32, "f": dtype}
    return jax.tree.map(lambda x: np.asarray(x, types[np.asarray(x).dtype.kind], "C"), tree)


def _padded(reference: Reference, size: int) -> Reference:
    spare = np.arange(size) >= reference.size
    repeated = reference.subset(np.where(spare, 0, np.arange(size)))
    return repeated.with_weights(np.where(spare, -np.inf, repeated.log_weights))


def in_a_usual_shape(fit: Fit, own: ChainStart, request: Request) -> tuple[Fit, ChainStart]:
    """For a quick model, so that its next data set seldom needs another program."""
    plan, jump = fit.plan, fit.plan.jump
    if (
        is_large(plan.reference.means.shape[1])
        or plan.find(Carry)
        or type(jump) not in (Diffuse, PickBlocks)
    ):
        return fit, own
    if request.num_particles is None and type(jump) is Diffuse:
        picks = jump.num_picks * math.ceil(jump.num_particles / (_USUAL_PARTICLES + 1))
        plan = plan.changing(Diffuse, num_particles=_USUAL_PARTICLES, num_picks=picks)
    size = next((size for size in _USUAL_SIZES if size >= own.reference.size), own.reference.size)
    return fit._replace(plan=plan), own._replace(reference=_padded(own.reference, size))


def _in_a_fixed_shape(plan: Plan) -> Plan:
    """The same for every fit: its jump, NUTS for any real coordinates, and all limits."""
    reference, d, nuts = plan.reference, plan.reference.means.shape[1], plan.find(Nuts)
    plan = plan._replace(
        bounds=unbounded(d) if plan.bounds is None else plan.bounds,
        ceiling=math.inf if plan.ceiling is None else plan.ceiling,
        is_stepped=None,
    )
    whole = plan.find(JumpAndSweep)
    if whole and not whole.tables.drivers.size:
        return plan._replace(reference=_padded(reference, whole.tables.size + 1))
    if nuts is None:
        short, alone = plan.find(ShortTrajectories), np.arange(reference.size)
        step_size = short.step_size if short else 0.0
        tuning = first_tuning(np.random.default_rng(0), reference, alone, step_size, math.inf)
        nuts = Nuts(tuning, is_on=short is not None)
    reference = _padded(reference, size := whole.tables.size + 1 if whole else max_components(d))
    if is_large(d) and not whole:
        identity = Warp(*(np.stack([part] * size) for part in Warp.none(d)))
        reference = reference._replace(warps=(reference.warps or identity).padded(MAX_DRIVERS))
    jump = plan.jump if whole else plan.jump.replace(period=plan.jump.period or 1)
    return plan._replace(reference=reference, moves=(jump, nuts))


def _draw_evaluations(plan: Plan) -> float:
    """Before NUTS has been tuned. It then makes about two trajectories in a draw."""
    by_nuts = 2 * usual_trajectory(plan.reference.means.shape[1])
    return sum(by_nuts if isinstance(x, Nuts) else x.usual_evaluations() for x in plan.moves)


def _checks(fit: Fit, own: ChainStart, num_components: int) -> dict[str, Any]:
    prior_starts, scanned_points = (0, 0)
    # A search that fell short, or had no room for what it found, can promise nothing.
    doubts = fit.coverage.crowded, fit.coverage.unfinished, fit.coverage.cut_short
    if fit.table is not None and not (any(doubts) or fit.coverage.failed_stage):
        prior_starts, scanned_points = fit.table.reach()
    figures = {
        **fit.coverage._asdict(),
        **fit.forecast._asdict(),
        "found_mass": np.isfinite(own.point.values),
        "has_gradient": fit.has_gradient,
        "dimension": len(own.point.positions),
        "stray_mass": own.stray_mass,
        "breaks_symmetry": own.breaks_symmetry,
        "failed_stage": fit.coverage.failed_stage or own.has_failed,
        "num_scouts": fit.num_scouts,
        "regime": fit.recipe.regime if fit.recipe and not fit.coverage.skipped else Regime.UNKNOWN,
        "left_out": fit.recipe.left_out if fit.recipe else 0,
        "prior_starts": prior_starts,
        "scanned_points": scanned_points,
        "num_sweeps": 0,
        "lineages": 0,
        "fit_evaluations": fit.evaluations,
        "draw_evaluations": _draw_evaluations(fit.plan),
        "sweep_evaluations": sweep_evaluations(fit),
    }
    unused = 0, num_components - len(fit.masses)
    return {name: float(value) for name, value in figures.items()} | {
        "component_masses": np.pad(fit.masses, unused),
        "scouts": np.pad([sum(2**scout for scout in scouts) for scouts in fit.scouts], unused),
    }


def outcome_of(fit: Fit, own: ChainStart, dtype: Any, is_traced: bool = False) -> Outcome:
    """Under a transformation, the shapes and types must not depend on the fit."""
    plan = fit.plan._replace(reference=own.reference, log_z=own.log_z)
    if is_traced:
        plan = _in_a_fixed_shape(plan)
    size = plan.reference.size
    plan = plan._replace(moves=tuple(move.with_room_for(size) for move in plan.moves))
    outcome = Outcome(own.point.positions, -own.point.values, plan, _checks(fit, own, size))
    return with_the_models_types(outcome, dtype)


def failed_outcome(problem: Problem, request: Request) -> Outcome:
    """That of a traced fit that found no mass. Its draws are NaN, so as not to pass for results."""
    d = problem.dimension
    if isinstance(problem, IntegerProblem):
        plan = idle_plan(problem, request)
    else:
        standard = Reference.of([Gaussian(np.zeros(d), diagonal_scale(np.ones(d)))], [0.0], 1.0)
        plan = Plan(standard, (Diffuse(request.num_particles or 1, 0, 1, 1, 0.5),))
    nowhere = Points(np.full(d, np.nan), np.array(-np.inf), np.zeros(d))
    fit = Fit(plan, Forecast(1.0, 0.0, 0.0, 0.0), nowhere, np.ones(1), [set()])
    own = ChainStart(plan.reference, 0.0, 0.0, nowhere)
    return outcome_of(fit, own, problem.prior_draws.dtype, is_traced=True)
