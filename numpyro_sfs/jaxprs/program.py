"""A traced function as a pytree: its arrays are the leaves, and its code is compared by content.

The model is traced with the user's own data, so lists, integers and NumPy's float64 arithmetic
behave as they do under NUTS. The arrays that it captured then become arguments, so that new data
of the same shape reuses everything that was compiled. A program is never differentiated: its
signature does not show the user's own derivative rules, so the gradient is traced as a part of it.
"""

import dataclasses
import functools
import math
import threading
import weakref
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive, primitives
from jax.interpreters.partial_eval import dce_jaxpr

from numpyro_sfs.core.density import map_in_batches
from numpyro_sfs.core.device import full_precision, is_on_a_cpu
from numpyro_sfs.costly.ledger import Ledger
from numpyro_sfs.jaxprs.assertions import (
    count_failures,
    has_assertions,
    with_solvers_opened,
    without_assertions,
)
from numpyro_sfs.jaxprs.branches import only_taken_branches
from numpyro_sfs.jaxprs.compiling import compile_quickly
from numpyro_sfs.jaxprs.lapack import one_matrix_at_a_time
from numpyro_sfs.jaxprs.price import has_open_loop, price_of
from numpyro_sfs.jaxprs.rewriting import bodies, equations_in, varying_equations, with_our_callbacks
from numpyro_sfs.jaxprs.scalars import with_scalars_as_data
from numpyro_sfs.jaxprs.signature import signature_of

# NumPyro keeps its handlers on one global stack, so two threads must not run models at once.
_ONE_MODEL_AT_A_TIME = threading.RLock()
# JAX can batch these. Only a program with some other primitive is tried, which takes a trace.
_BATCHABLE = {p for p in vars(primitives).values() if isinstance(p, Primitive)} | {
    p for p in vars(jax.lax).values() if isinstance(p, Primitive)
}


class Code:
    """A jaxpr, rewritten for batches. Those that provably compute the same are one object."""

    def __init__(self, traced: Jaxpr, output_structure: Any, ledger: Ledger | None) -> None:
        self.traced, self.output_structure = traced, output_structure
        # Taken now, since the arrays in it are the user's and may yet be changed in place.
        self._signature = signature_of(traced)
        jaxpr = with_our_callbacks(without_assertions(traced), ledger)
        if is_on_a_cpu():
            jaxpr = one_matrix_at_a_time(jaxpr)
        self.jaxpr = only_taken_branches(jaxpr)
        # It can be lowered only at the precision that it was traced at.
        self.float_type = jax.dtypes.canonicalize_dtype(float)

    def evaluate(self, constants: Any, *inputs: Any) -> list:
        """The flat outputs."""
        return jax.core.eval_jaxpr(self.jaxpr, constants, *inputs)

    def shapes(self) -> tuple[list, list]:
        """The shapes of the constants and of the inputs."""

        def shapes_of(variables: Any) -> list:
            return [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in variables]

        return shapes_of(self.jaxpr.constvars), shapes_of(self.jaxpr.invars)

    @functools.cached_property
    def _callbacks(self) -> set[str]:
        names = (equation.primitive.name for equation in equations_in(self.jaxpr))
        return {name for name in names if "callback" in name}

    @property
    def is_costly(self) -> bool:
        """Whether it does so for a result, and not only to print."""
        return bool(self._callbacks & {"pure_callback", "io_callback"})

    @property
    def has_side_effects(self) -> bool:
        """Whether it has a callback whose calls cannot be skipped, and so are not counted."""
        return "io_callback" in self._callbacks

    @functools.cached_property
    def is_batchable(self) -> bool:
        """Whether `vmap` takes it. A sparse solver or a callback may have no rule for that."""
        if all(equation.primitive in _BATCHABLE for equation in equations_in(self.traced)):
            return True
        constants, inputs = self.shapes()
        pairs = [jax.ShapeDtypeStruct((2, *x.shape), x.dtype) for x in inputs]
        try:
            jax.eval_shape(jax.vmap(self.evaluate, [None, *[0] * len(pairs)]), constants, *pairs)
        except Exception:  # another library's rule can raise anything
            return False
        return True

    def can_stand_for(self, new: "Code") -> bool:
        """Whether it computed the same when it was traced, and still would."""
        own, other = ((c.output_structure, c.float_type, c._signature) for c in (self, new))
        is_same = self._signature is not None and own == other
        return is_same and signature_of(self.traced) == self._signature


# JAX's caches keep these alive, and know them by identity.
_codes: weakref.WeakSet[Code] = weakref.WeakSet()


# A model of one shape has about five. Those of a few dozen shapes take gigabytes once they are
# compiled, and use up the memory mappings that Linux allows a process.
_MAX_CODES = 60


def forget_if_many() -> None:
    """Drop what JAX has compiled, once that is for many different programs."""
    if len(_codes) > _MAX_CODES:
        jax.clear_caches()
        _codes.clear()


def interned(code: Code) -> Code:
    """The earlier code that computes the same, if there is one."""
    with _ONE_MODEL_AT_A_TIME:
        known = next((other for other in list(_codes) if other.can_stand_for(code)), code)
        _codes.add(known)
    return known


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Program:
    """Callable like the function that it was traced from, on inputs of the same shapes."""

    constants: tuple
    code: Code = dataclasses.field(metadata={"static": True})

    def __call__(self, *inputs: Any) -> Any:
        outputs = self.code.evaluate(self.constants, *jax.tree.leaves(inputs))
        return jax.tree.unflatten(self.code.output_structure, outputs)

    def run(self, *inputs: Any) -> Any:
        """Call it as one compiled program, and not operation by operation."""
        return _call(self, inputs)

    def output_shapes(self) -> Any:
        """Those of its results, with their types."""
        shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in self.code.jaxpr.outvars]  # type: ignore[attr-defined]
        return jax.tree.unflatten(self.code.output_structure, shapes)

    def inputs_behind(self, outputs: Collection[str]) -> list[bool]:
        """For a program that gives a dictionary: whether these entries need each flat input."""
        shapes = sorted(self.output_shapes().items())
        wanted = [name in outputs for name, x in shapes for _ in jax.tree.leaves(x)]
        # NumPyro's provenance would have all that a `scan` gives depend on all that it takes.
        return dce_jaxpr(self.code.traced, wanted)[1]

    def first_output(self) -> "Program":
        """The part of it that gives that alone, such as a value without its gradient."""
        traced = self.code.traced
        wanted = [i == 0 for i in range(len(traced.outvars))]
        part = traced.replace(eqns=dce_jaxpr(traced, wanted, instantiate=True)[0].eqns)
        part = part.replace(outvars=traced.outvars[:1])
        return Program(self.constants, Code(part, jax.tree.structure(0), None))

    def batch_size(self, max_memory_mb: float) -> int:
        """How many calls fit under the memory cap at once."""
        if not self.code.is_batchable:
            return 1
        return max(1, int(max_memory_mb * 2**20 // (self.bytes_per_call + 1)))

    @property
    def price(self) -> float:
        """That of one call, apart from its callbacks: see `price.py`."""
        return price_of(self.code.traced)

    @property
    def has_open_loop(self) -> bool:
        """Whether that depends on the point."""
        return has_open_loop(self.code.traced)

    @property
    def bytes_per_call(self) -> int:
        """A bound on the memory of one call."""
        return _bytes_per_call(self.code.jaxpr)

    @property
    def can_fail(self) -> bool:
        """Whether it asserts that a solver has converged, or the like."""
        return has_assertions(self.code.traced)

    def count_failures(self, points: np.ndarray) -> int:
        """At how many of these single inputs such an assertion fails."""
        return count_failures(ClosedJaxpr(self.code.traced, self.constants), points)

    def map(self, max_memory_mb: float, *inputs: Any) -> Any:
        """The same for inputs with a leading axis, as many at once as fit in the memory."""
        return _map(self, inputs, self.batch_size(max_memory_mb))


@compile_quickly
def _call(program: Program, inputs: tuple) -> Any:
    return program(*inputs)


@functools.partial(jax.jit, static_argnums=2)
def _map(program: Program, inputs: tuple, size: int) -> Any:
    return map_in_batches(lambda one: program(*one), inputs, size)


def trace_program(
    function: Callable[..., Any], *inputs: Any, ledger: Ledger | None = None
) -> tuple[Program, Any]:
    """Trace `function` on the shapes of `inputs`. Also returns the shapes of its outputs."""
    with _ONE_MODEL_AT_A_TIME, full_precision():
        # A new function each time, or JAX would answer from its cache of traces.
        closed, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*inputs)
    constants = tuple(
        c if isinstance(c, jax.Array) else np.array(c, v.aval.dtype)  # type: ignore[attr-defined]
        for c, v in zip(closed.consts, closed.jaxpr.constvars, strict=True)
    )
    jaxpr, constants = with_scalars_as_data(with_solvers_opened(closed.jaxpr), constants)
    code = Code(jaxpr, jax.tree.structure(shapes), ledger)
    return Program(constants, interned(code)), shapes


def _bytes_of(value: Any) -> int:
    return math.prod(value.shape) * value.dtype.itemsize if hasattr(value, "dtype") else 0


def _bytes_per_call(jaxpr: Jaxpr) -> int:
    """The size of all intermediate values that depend on the inputs: a bound on their memory."""
    total = 0
    for equation in varying_equations(jaxpr):
        total += sum(_bytes_of(variable.aval) for variable in equation.outvars)
        total += sum(map(_bytes_per_call, bodies(equation)))
    return total
