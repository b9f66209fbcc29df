"""The plan of a chain with whole numbers."""

import numpy as np

from numpyro_sfs.fit.integers.problem import IntegerProblem
from numpyro_sfs.fit.integers.tabulate import tabulate
from numpyro_sfs.fit.integers.walkers import mixture_of, stacked
from numpyro_sfs.fit.request import Request
from numpyro_sfs.moves.integers.jump_and_sweep import JumpAndSweep
from numpyro_sfs.moves.integers.local import Plate
from numpyro_sfs.moves.integers.sweeps import Effort
from numpyro_sfs.moves.plan import Plan
from numpyro_sfs.proposals.reference import Gaussian, Reference
from numpyro_sfs.proposals.scales import LowRankScale
from numpyro_sfs.proposals.tables import Tables

# With the kept and the carried point, these fill the processor's vectors.
_NUM_PARTICLES = 14
# That of a coordinate that never changed.
_LEAST_SD = 1e-3


def idle_jump(
    problem: IntegerProblem,
    request: Request,
    components: list[Tables],
    weights: np.ndarray,
    plates: list[Plate],
) -> JumpAndSweep:
    """One that has its tables and its plates, and has not yet been given any work."""
    size = problem.sizes[0] if len(problem.sizes) == 1 else len(weights)
    tables, stack = mixture_of(components, weights, size), problem.blank_plates
    if plates:
        stack = stacked(plates, len(plates if stack is None else stack.members))
    return JumpAndSweep(
        request.num_particles or _NUM_PARTICLES, tables, stack, Effort(1, 1, 1, 0), 0, 0
    )


def reference_of(groups: list[np.ndarray], weights: np.ndarray, beta: float) -> Reference:
    """Independent Gaussians through the points of each component. No jump draws from them."""

    def through(points: np.ndarray) -> Gaussian:
        sds = points.std(axis=0) + _LEAST_SD
        scale = LowRankScale(sds, np.eye(len(sds), 1), np.ones(1), np.log(sds).sum())
        return Gaussian(points.mean(axis=0), scale)

    return Reference.of(list(map(through, groups)), np.log(weights), beta)


def idle_plan(problem: IntegerProblem, request: Request) -> Plan:
    """One of the usual shape that never moves."""
    points, one = problem.allowed(np.zeros((2, problem.dimension))), np.ones(1)
    tables = tabulate(problem.grid, np.random.default_rng(0), points, np.nan * points, None)
    jump = idle_jump(problem, request, [tables], one, [])
    return Plan(reference_of([points], one, problem.beta), (jump,))
