"""One chain's warm-up as the plain arrays that a state holds."""

import math
from typing import Any

import jax
import numpy as np

from numpyro_sfs.chains.watch import WATCH, first_watch
from numpyro_sfs.diffusion.draw import PREFETCHED
from numpyro_sfs.diffusion.floor import Tuning
from numpyro_sfs.diffusion.guided import Schedule
from numpyro_sfs.diffusion.prefetched import Prefetched
from numpyro_sfs.fit.own_scout import ChainStart
from numpyro_sfs.fit.plan import Forecast, Plan, first_tuning
from numpyro_sfs.fit.problem import Points
from numpyro_sfs.fit.recipe import is_large
from numpyro_sfs.fit.regimes import Regime
from numpyro_sfs.fit.request import Request
from numpyro_sfs.fit.result import Fit
from numpyro_sfs.fit.rounding import unbounded
from numpyro_sfs.mixture.reference import Gaussian, Reference
from numpyro_sfs.mixture.scales import diagonal_scale
from numpyro_sfs.mixture.warp import MAX_DRIVERS, Warp

# A batch then has a hundred points or more, and a run of a round length leaves none unused.
_PREFETCHED_DRAWS = 50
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
    plan = fit.plan
    if is_large(plan.reference.means.shape[1]) or plan.carry is not None or plan.num_offers:
        return fit, own
    if request.num_particles is None and plan.product is None:
        picks = plan.schedule.num_picks * math.ceil(plan.num_particles / (_USUAL_PARTICLES + 1))
        plan = plan._replace(
            num_particles=_USUAL_PARTICLES, schedule=plan.schedule._replace(num_picks=picks)
        )
    size = next((size for size in _USUAL_SIZES if size >= own.reference.size), own.reference.size)
    return fit._replace(plan=plan), own._replace(reference=_padded(own.reference, size))


def _tuning_of(fit: Fit, reference: Reference, size: int, is_fixed: bool) -> Tuning | None:
    """A state of fixed shape has NUTS as its only corrector, since that may be needed."""
    tuning = fit.plan.tuning
    if tuning is None and is_fixed:
        alone, rng = np.arange(reference.size), np.random.default_rng(0)
        tuning = first_tuning(rng, reference, alone, fit.plan.schedule.step_size, math.inf)
    if tuning is None:
        return None
    return tuning._replace(leaders=np.r_[tuning.leaders, np.arange(len(tuning.leaders), size)])


def outcome_of(
    fit: Fit, own: ChainStart, num_warmup: int, dtype: Any, size: int | None = None
) -> dict[str, Any]:
    """With `size`, the shapes and types do not depend on the fit, as under a transformation."""
    reference = _padded(own.reference, size or own.reference.size)
    if size is not None and is_large(reference.means.shape[1]):
        identity = Warp(*(np.stack([part] * size) for part in Warp.none(reference.means.shape[1])))
        reference = reference._replace(warps=(reference.warps or identity).padded(MAX_DRIVERS))
    schedule, unused = fit.plan.schedule, (0, reference.size - len(fit.masses))
    if size is None and schedule.num_moves == 0:
        schedule = schedule._replace(num_gradients=False)
    plan = schedule._asdict() | {
        "reference": reference.to_dict() | {"count": np.isfinite(reference.log_weights).sum()},
        # Only its length is used: that is known while tracing, as no value is.
        "particles": np.zeros(fit.plan.num_particles, bool),
        "log_z": own.log_z,
        "num_warmup": num_warmup,
    }
    if offers := fit.plan.num_offers:
        blank = np.zeros((_PREFETCHED_DRAWS, offers, len(own.point.positions)))
        plan[PREFETCHED] = Prefetched(
            blank, blank[..., 0], _PREFETCHED_DRAWS, np.zeros(2, np.uint32)
        )._asdict()
    if (tuning := _tuning_of(fit, own.reference, reference.size, size is not None)) is not None:
        plan["tuning"] = tuning._asdict()
    if fit.plan.bounds is not None or size is not None:
        plan["bounds"] = (
            unbounded(reference.means.shape[1]) if fit.plan.bounds is None else fit.plan.bounds
        )
    if fit.plan.ceiling < math.inf or size is not None:
        plan["ceiling"] = fit.plan.ceiling
    if fit.plan.is_stepped is not None and size is None:
        plan["is_stepped"] = fit.plan.is_stepped
    if (carry := fit.plan.carry) is not None:
        # What only this chain's own scout found is a region too.
        regions = np.append(carry.regions, carry.regions.max() + 1)
        plan["carry"] = carry._replace(regions=regions)._asdict()
    if size is None and fit.table is not None and (watch := first_watch(fit)) is not None:
        plan[WATCH] = watch | {
            "regions": np.pad(watch["regions"], (0, reference.size - len(watch["regions"])))
        }
    if fit.plan.symmetry:
        plan["symmetry"] = fit.plan.symmetry.to_dict()
    if fit.plan.product is not None:
        plan["product"] = fit.plan.product._asdict()
    prior_starts, scanned_points = (0, 0)
    # A search that fell short, or had no room for what it found, can promise nothing.
    doubts = fit.coverage.crowded, fit.coverage.unfinished, fit.coverage.cut_short
    if fit.table is not None and not (any(doubts) or fit.coverage.failed_stage):
        prior_starts, scanned_points = fit.table.reach()
    figures = {
        **fit.coverage._asdict(),
        **fit.plan.forecast._asdict(),
        "found_mass": np.isfinite(own.point.values),
        "has_gradient": fit.has_gradient,
        "dimension": len(own.point.positions),
        "relies_on_jumps": fit.plan.relies_on_jumps,
        "stray_mass": own.stray_mass,
        "breaks_symmetry": own.breaks_symmetry,
        "failed_stage": fit.coverage.failed_stage or own.has_failed,
        "num_scouts": fit.num_scouts,
        "regime": fit.recipe.regime if fit.recipe and fit.table else Regime.UNKNOWN,
        "left_out": fit.recipe.left_out if fit.recipe else 0,
        "prior_starts": prior_starts,
        "scanned_points": scanned_points,
        "num_sweeps": 0,
        "lineages": 0,
    }
    checks = {name: float(value) for name, value in figures.items()} | {
        "component_masses": np.pad(fit.masses, unused),
        "scouts": np.pad([sum(2**scout for scout in scouts) for scouts in fit.scouts], unused),
    }
    outcome = {
        "position": own.point.positions,
        "potential_energy": -own.point.values,
        "plan": plan,
        "checks": checks,
    }
    return with_the_models_types(outcome, dtype)


def failed_outcome(dimension: int, num_particles: int, dtype: Any, size: int) -> dict[str, Any]:
    """What a fit that found no mass leaves. Its draws are NaN, so as not to pass for results."""
    standard = Gaussian(np.zeros(dimension), diagonal_scale(np.ones(dimension)))
    reference, schedule = Reference.of([standard], [0.0], 1.0), Schedule(0, 1, 1, 0.5, 0, 0, 0.0)
    plan = Plan(reference, num_particles, schedule, 0.0, Forecast(1.0, 0.0, 0.0, 0.0))
    nowhere = Points(np.full(dimension, np.nan), np.array(-np.inf), standard.mean)
    fit = Fit(plan, nowhere, np.ones(1), [set()])
    return outcome_of(fit, ChainStart(reference, 0.0, 0.0, nowhere), 0, dtype, size)
