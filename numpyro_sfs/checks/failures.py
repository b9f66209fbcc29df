"""Whether a solver in the model gives up where the posterior may have mass."""

import numpy as np

from numpyro_sfs.checks.doubts import Doubt, Remedy
from numpyro_sfs.fit.numerics import mixtures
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


def judge(target: Target, plan: Plan) -> list[Doubt]:
    """Of one chain's plan."""
    program = target.program
    if not program.can_fail:
        return []
    drawn = mixtures.draw(np.random.default_rng(0), plan.reference, _NUM_TRIED)
    points = plan.symmetry.canonical(drawn).astype(program.code.float_type)
    impossible = points[~np.isfinite(evaluator_of(target)(points)[0])]
    count = len(impossible)
    if count >= _MIN_FAILURES and can_call_the_host():
        count = program.count_failures(impossible)  # some may be ruled out by the model itself
    if count < _MIN_FAILURES:
        return []
    message = (
        f"A solver in the model gave up at {count / _NUM_TRIED:.1%} of the points near the draws. "
        "Such points count as impossible, so the posterior may be cut off there."
    )
    return [Doubt("solver_failed", message, (_MORE_STEPS,))]
