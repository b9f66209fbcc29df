"""Whether a solver in the model gives up where the posterior may have mass."""

import numpy as np

from numpyro_sfs.checks.doubts import Doubt, Remedy
from numpyro_sfs.core.space import is_possible
from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.problem import Evaluate
from numpyro_sfs.jaxprs.callbacks import can_call_the_host
from numpyro_sfs.model.chunks import evaluator_of
from numpyro_sfs.model.target import Target
from numpyro_sfs.moves.plan import Plan

# The reference ends where the solver does, but a Gaussian that is cut off spills over the cut.
# Among this many draws of it, a cut that takes a per cent of the mass is nearly sure to show.
_NUM_TRIED = 1024
# Fewer failures than this are the reference's own far tails.
_MIN_FAILURES = 3
_MORE_STEPS = Remedy("Raise the solver's `max_steps`, or choose one that suits the problem.")


def impossible_points(evaluate: Evaluate, plan: Plan, ranges: np.ndarray) -> np.ndarray:
    """Those among some draws of the reference. See `Target` for the `ranges`."""
    drawn = mixtures.draw(np.random.default_rng(0), plan.reference, _NUM_TRIED)
    points = plan.symmetry.canonical(drawn).clip(*ranges).astype(ranges.dtype)
    return points[~is_possible(evaluate(points)[0])]


def judge_count(count: int, is_the_solver: bool) -> list[Doubt]:
    """From the number of those points, if it is known or not that a solver made them so."""
    if count < _MIN_FAILURES:
        return []
    what = "A solver in the model gave up at"
    if not is_the_solver:
        what = "The model has a solver, and either that gave up or the model itself rules out"
    message = (
        f"{what} {count / _NUM_TRIED:.1%} of the points near the draws. Such points count as "
        "impossible, so the posterior may be cut off there."
    )
    return [Doubt("solver_failed", message, (_MORE_STEPS,))]


def judge(target: Target, plan: Plan) -> list[Doubt]:
    """Of one chain's plan."""
    if not target.program.can_fail:
        return []
    impossible = impossible_points(evaluator_of(target), plan, target.ranges)
    if len(impossible) >= _MIN_FAILURES and can_call_the_host():
        return judge_count(target.program.count_failures(impossible), is_the_solver=True)
    return judge_count(len(impossible), is_the_solver=False)
