"""Room for more modes than the usual, as far as `max_memory_mb` goes.

The usual room is small, because a search that overflows it soon looks for a symmetry or a product,
which need none. Only modes that are neither get more.
"""

from numpyro_sfs.fit.problem import Problem
from numpyro_sfs.fit.stages import Restart
from numpyro_sfs.proposals.scales import LOW_RANK, MAX_DENSE_DIMENSION
from numpyro_sfs.proposals.warp import MAX_DRIVERS

# Each of a component's numbers takes this many bytes: in the fit, and in the states of four chains.
_BYTES_PER_NUMBER = 64
# Its shares of the fit's points take this many, with their temporary copies.
_BYTES_OF_SHARES = 2**21
# Less of a gain than this is not worth a second search, which takes up to so many times the first.
_MIN_GROWTH, _SECOND_SEARCH = 1.5, 2


def room_in(max_memory_mb: float, dimension: int) -> int:
    """The components that fit in so much memory."""
    columns = 2 * dimension if dimension <= MAX_DENSE_DIMENSION else LOW_RANK + 3 * MAX_DRIVERS
    each = _BYTES_OF_SHARES + _BYTES_PER_NUMBER * dimension * columns
    return int(max_memory_mb * 2**20 / each)


def restart_with_more_room(problem: Problem) -> None:
    """Enlarge the problem's room and raise `Restart`, if memory and a cap on the calls allow."""
    room, budget = room_in(problem.max_memory_mb, problem.dimension), problem.budget
    if (
        room >= _MIN_GROWTH * problem.room
        and (1 + _SECOND_SEARCH) * budget.evaluations < budget.cap
    ):
        problem.extra_room += room - problem.room
        budget.exempt = budget.evaluations
        raise Restart
