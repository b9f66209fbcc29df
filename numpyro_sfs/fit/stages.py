"""No stage of the fit can end a run: one that fails is dropped, and the chains make up for it."""

import contextlib
import logging
from collections.abc import Iterator

from numpyro_sfs.fit.problem import Problem

# The tests set this, so that a failure is seen and mended.
IS_STRICT = False


class NoMassError(ValueError):
    """The density was not finite at any point tried."""


class Restart(BaseException):
    """The problem has changed under the fit, which begins again. It is no failure of a stage."""


@contextlib.contextmanager
def optional(problem: Problem, stage: str, finds_modes: bool = True) -> Iterator[None]:
    """Leave the block if it raises. What the model itself raises still reaches the user."""
    try:
        yield
    except Exception as error:
        if IS_STRICT or isinstance(error, NoMassError) or error is problem.history.model_error:
            raise
        logging.getLogger("numpyro_sfs").info("The fit dropped %s.", stage, exc_info=True)
        problem.history.has_lost_a_search |= finds_modes
