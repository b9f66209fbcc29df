"""How much of a log density is the rounding of `lgamma`s and logarithms that cancel.

No look at the values can always tell. Once a concentration is so large that adding a count leaves
it as it is, the density is smooth again, and wrong by thousands of nats. So each such function is
disturbed by some units in its last place, and the density shows what that is worth.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr

from numpyro_sfs.core.density import Density
from numpyro_sfs.jaxprs.program import Code, Program, interned
from numpyro_sfs.jaxprs.rewriting import bodies, rewrite, varying_equations

# The disturbance, which has to be large enough to survive rounding itself.
_UNITS = 16
# It moves all the rows of the data one way, and rounding does not. On negative binomial counts, the
# true error was about this many times smaller than one unit in every row would make it.
_PESSIMISM = 8
# Its multiples are spread evenly round the circle, so that no two disturbances cancel.
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def _logarithms(jaxpr: Jaxpr) -> Iterator[Any]:
    for equation in varying_equations(jaxpr):
        if equation.primitive.name in ("lgamma", "log", "log1p"):
            yield equation
        for body in bodies(equation):
            yield from _logarithms(body)


def may_cancel(density: Density) -> bool:
    """Whether it has an `lgamma` of a parameter, as every density with a concentration has."""
    program: Any = density.function
    names = (equation.primitive.name for equation in _logarithms(program.code.traced))
    return not density.is_costly and "lgamma" in names


def _disturbed(program: Program, wave: Callable[[float], float]) -> Program:
    chosen = set(map(id, _logarithms(program.code.traced)))
    numbers = itertools.count(1)

    def substitute(equation: Any) -> Callable[..., Any] | None:
        if id(equation) not in chosen:
            return None
        epsilon = float(jnp.finfo(equation.outvars[0].aval.dtype).eps)
        share = _UNITS * epsilon * wave(_GOLDEN_ANGLE * next(numbers))
        # The argument of a `log` is rounded too, which counts where it is near one.
        shift = share * (equation.primitive.name == "log")
        return lambda x: [equation.primitive.bind(x, **equation.params) * (1 + share) + shift]

    code = Code(rewrite(program.code.traced, substitute), program.code.output_structure, None)
    return Program(program.constants, interned(code))


def _amplitude(programs: list[Program], point: Array) -> Array:
    plain, first, second = (program(point) for program in programs)
    return jnp.hypot(first - plain, second - plain) / (_UNITS * _PESSIMISM)


def rounding_of(density: Density) -> Density:
    """A function whose values are those nats."""
    program = cast(Program, density.function).first_output()
    # By one wave alone, some function would hardly be disturbed.
    programs = [program, *(_disturbed(program, wave) for wave in (math.cos, math.sin))]
    return Density(jax.tree_util.Partial(_amplitude, programs), False, batch_size=1)
