"""Turn the run-time assertions of Equinox, and so of diffrax, Lineax and Optimistix, into NaN.

A solver asserts that it has converged, through a callback that raises. NUTS seldom goes where that
fails, and a search always does. Such a point has no mass, and the callback is no costly call.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, jaxpr_as_fun

from numpyro_sfs.jaxprs.rewriting import (
    bodies,
    callbacks_under,
    equations_in,
    function_called_by,
    rewrite,
)


def _is_assertion(equation: Any) -> bool:
    module = getattr(function_called_by(equation), "__module__", None) or ""
    return module.split(".")[0] == "equinox"


def with_solvers_opened(jaxpr: Jaxpr) -> Jaxpr:
    """Lineax keeps a solve, with its assertion, inside one primitive until that is compiled."""

    def substitute(equation: Any) -> Callable[..., Any] | None:
        primitive = equation.primitive
        if primitive.name not in ("linear_solve", "vprim"):
            return None
        return lambda *operands: primitive.impl(*operands, **equation.params)

    return rewrite(jaxpr, substitute)


def has_assertions(jaxpr: Jaxpr) -> bool:
    """Whether the program can raise in this way."""
    return any(map(_is_assertion, equations_in(jaxpr)))


def _spoilt(equation: Any) -> list[np.ndarray]:
    """The values that Equinox itself gives under `EQX_ON_ERROR=nan`."""

    def spoilt(dtype: Any) -> Any:
        if jnp.issubdtype(dtype, jnp.integer):
            return jnp.iinfo(dtype).max
        return np.nan if jnp.issubdtype(dtype, jnp.inexact) else True

    return [np.full(v.aval.shape, spoilt(v.aval.dtype), v.aval.dtype) for v in equation.outvars]


def _tests_of_whole_batches(jaxpr: Jaxpr) -> set[int]:
    """The equations by which one point's failure would fail all the points of its batch."""
    tests: dict[Any, int] = {}
    found: set[int] = set()
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        own = {tests[x] for x in equation.invars if not hasattr(x, "val") and x in tests}
        if name == "unvmap_any":
            tests[equation.outvars[0]] = id(equation)
        elif own and name == "convert_element_type":
            (tests[equation.outvars[0]],) = own
        # A loop, too, asks whether any point goes on, and must keep doing so.
        elif own and name not in ("while", "scan") and _only_asserts(equation):
            found |= own
        for body in bodies(equation):
            found |= _tests_of_whole_batches(body)
    return found


def _only_asserts(equation: Any) -> bool:
    inner = {e.primitive.name for body in bodies(equation) for e in equations_in(body)}
    return any(map(_is_assertion, callbacks_under(equation))) and "unvmap_any" not in inner


def without_assertions(jaxpr: Jaxpr) -> Jaxpr:
    """The same program, in which a failed assertion spoils the values that it guards."""
    if not has_assertions(jaxpr):
        return jaxpr
    tests = _tests_of_whole_batches(jaxpr)

    def substitute(equation: Any) -> Callable[..., Any] | None:
        if id(equation) in tests:
            return lambda failed: [jnp.any(failed)]
        return (lambda *_: _spoilt(equation)) if _is_assertion(equation) else None

    return rewrite(jaxpr, substitute)


def count_failures(function: Any, inputs: np.ndarray) -> int:
    """At how many of the inputs an assertion fails in a closed jaxpr's first output."""
    failed: set[int] = set()

    def substitute(equation: Any) -> Callable[..., Any] | None:
        if not _is_assertion(equation):
            return None
        values = _spoilt(equation)

        def note(*_: Any) -> list[np.ndarray]:
            failed.add(row)
            return values

        return lambda *operands: jax.pure_callback(note, values, *operands)

    noting = jaxpr_as_fun(rewrite(function, substitute))
    run = jax.jit(lambda point: noting(point)[0])
    for row in range(len(inputs)):
        run(inputs[row]).block_until_ready()
    return len(failed)
