"""Find the point in a batch at which a function fails."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def _shown(arguments: Any) -> str:
    with np.printoptions(floatmode="unique"):
        point = jax.tree.map(
            lambda x: np.asarray(x)[0].tolist() if x.size < 200 else x[0], arguments
        )
        return ", ".join(map(repr, point))


def naming_the_point(function: Callable[[Any], Any], arguments: Any) -> Any:
    """`function(arguments)`, whose leaves have a leading axis of points, or one of length one.

    An exception gains a note of a point that causes it. Halving finds that, for one batch's calls.
    """
    try:
        return function(arguments)
    except Exception as error:
        count = max(len(x) for x in jax.tree.leaves(arguments))
        if count == 1:
            error.add_note(f"The function was called with: {_shown(arguments)}")
            raise
        failure = error
    for half in slice(count // 2), slice(count // 2, None):
        some = jax.tree.map(lambda x, half=half: x[half] if len(x) > 1 else x, arguments)
        naming_the_point(function, some)
    failure.add_note(f"The function was called with {count} points, and fails at none alone.")
    raise failure
