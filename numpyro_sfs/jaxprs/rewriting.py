"""Replace some equations of a jaxpr, however deep in its loops and calls."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr

from numpyro_sfs.costly.black_box import Call
from numpyro_sfs.costly.ledger import Ledger
from numpyro_sfs.jaxprs.callbacks import Joining, call_host_on_batches
from numpyro_sfs.jaxprs.memo import Memo


def bodies(equation: Any) -> Iterator[Jaxpr]:
    """The programs inside a loop, a branch or a call."""
    for param in equation.params.values():
        for part in param if isinstance(param, tuple) else (param,):
            if isinstance(part, Jaxpr):
                yield part
            elif isinstance(part, ClosedJaxpr):
                yield part.jaxpr


def equations_in(jaxpr: Jaxpr) -> Iterator[Any]:
    """All of them, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for body in bodies(equation):
            yield from equations_in(body)


def varying_equations(jaxpr: Jaxpr) -> Iterator[Any]:
    """Those at the top that depend on its inputs, and not on its constants alone."""
    varying = set(jaxpr.invars)
    for equation in jaxpr.eqns:
        if any(not hasattr(v, "val") and v in varying for v in equation.invars):
            varying.update(equation.outvars)
            yield equation


def callbacks_under(equation: Any) -> list[Any]:
    """The calls back to Python inside a loop, a branch or a call."""
    inner = (each for body in bodies(equation) for each in equations_in(body))
    return [each for each in inner if "callback" in each.primitive.name]


def _unchanged(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def _as_equation(function: Callable[..., Any], old: Any) -> Any:
    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in old.invars]
    (new,) = jax.make_jaxpr(jax.jit(lambda *operands: function(*operands)))(*shapes).eqns
    return new.replace(invars=old.invars, outvars=old.outvars)


def rewrite(node: Any, substitute: Callable[[Any], Callable[..., Any] | None]) -> Any:
    """A jaxpr, or an equation's parameter that may hold some. Not for differentiating.

    `substitute` gives the function that takes an equation's place, or `None`.
    """

    def rewritten(equation: Any) -> Any:
        if (function := substitute(equation)) is not None:
            return _as_equation(function, equation)
        params = {name: rewrite(value, substitute) for name, value in equation.params.items()}
        is_same = _unchanged(params.values(), equation.params.values())
        return equation if is_same else equation.replace(params=params)

    if isinstance(node, Jaxpr):
        equations = [rewritten(equation) for equation in node.eqns]
        return node if _unchanged(equations, node.eqns) else node.replace(eqns=equations)
    if isinstance(node, ClosedJaxpr):
        inner = rewrite(node.jaxpr, substitute)
        return node if inner is node.jaxpr else ClosedJaxpr(inner, node.consts)
    if isinstance(node, tuple):
        parts = [rewrite(part, substitute) for part in node]
        if not _unchanged(parts, node):
            return type(node)(*parts) if hasattr(node, "_fields") else tuple(parts)
    return node


def function_called_by(equation: Any) -> Any:
    """The Python function of a pure callback, and `None` for any other equation."""
    is_callback = equation.primitive.name == "pure_callback"
    return equation.params["callback"].callback_func if is_callback else None


def _calls_directly(equation: Any) -> bool:
    return not isinstance(function_called_by(equation), Joining | None)


def with_our_callbacks(jaxpr: Jaxpr, ledger: Ledger | None) -> Jaxpr:
    """Send each pure callback through the ledger. With no ledger, only black boxes are taken over.

    A callback is known by its place among them all, which is the same in each trace of a model.
    """
    total = sum(map(_calls_directly, equations_in(jaxpr)))
    places = iter(range(total))

    def substitute(equation: Any) -> Callable[..., Any] | None:
        function = function_called_by(equation)
        if ledger is not None and _calls_directly(equation):
            function = Memo(ledger, f"{next(places)} of {total}", equation)
        elif not isinstance(function, Call):
            return None
        results = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.outvars]
        like = results if isinstance(function, Memo) else results[0]
        return functools.partial(call_host_on_batches, function, like)

    return rewrite(jaxpr, substitute) if total else jaxpr
