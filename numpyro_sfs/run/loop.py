"""All the draws of a chain, by one compiled loop that serves every data set of the same shape.

NumPyro compiles its own loop anew for each run, with the data inside it.
"""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from numpyro_sfs.core.density import Density
from numpyro_sfs.core.device import full_precision
from numpyro_sfs.core.space import Space
from numpyro_sfs.costly.account import Account
from numpyro_sfs.interaction import interrupt
from numpyro_sfs.jaxprs.compiling import compile_for_batches
from numpyro_sfs.jaxprs.program import Program
from numpyro_sfs.model.layout import Layout
from numpyro_sfs.model.target import Target
from numpyro_sfs.run.saved_chains import Finished
from numpyro_sfs.state import State
from numpyro_sfs.stored.plan import plan_from

# A chain is made in parts, between which progress shows and an interrupt is heard. A part has at
# most so many iterations, and grows or shrinks by the factor to take about so many seconds. The
# draws do not depend on where it ends.
_MAX_PART, _GROWTH, _SECONDS = 64, 4, 1.0
# Most iterations of warm-up are idle, so that one takes about this share of a draw's time.
_WARMUP_WEIGHT = 0.2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Model:
    """What the loop needs of a target, as a pytree whose leaves are the data."""

    density: Density
    layout: Layout
    space: Space | None
    constrain: Program
    meter: Account | None = dataclasses.field(metadata={"static": True})
    scheme: Any = dataclasses.field(metadata={"static": True})

    def fields(self, state: State, sites: Any) -> dict[str, Any]:
        return {name: getattr(state, name) for name in self.scheme.default_fields} | {"z": sites}


@compile_for_batches
def _go_on(model: _Model, state: State, rows: Any, end: Array) -> tuple[State, Any, Array]:
    """The state at iteration `end`, the fields of those on the way, and their evaluations."""

    def advance(last: tuple[State, Any, Array]) -> tuple[State, Any, Array]:
        row, new = last[0].i - state.i, model.scheme.advance(last[0], model)
        fields = model.fields(new, model.constrain(new.z))
        kept = jax.tree.map(lambda rows, x: rows.at[row].set(x), last[1], fields)
        return new, kept, last[2] + getattr(new, "num_steps", 0)

    with full_precision():
        return lax.while_loop(lambda x: x[0].i < end, advance, (state, rows, 0 * state.i))


def run_chain(
    target: Target, scheme: Any, state: State, num_samples: int, show: Callable[[float], None]
) -> Finished:
    """Any warm-up iterations that are left, and so many more draws. `show` gets the share done."""
    parts = target.density, target.layout, target.space, target.constraining
    model = jax.device_put(_Model(*parts, target.meter, scheme))
    shapes = model.fields(state, model.constrain.output_shapes())

    def blank(size: int) -> Any:
        return jax.tree.map(lambda x: np.zeros((size, *x.shape), x.dtype), shapes)

    kept, rows = blank(num_samples), jax.device_put(blank(_MAX_PART))
    start = done = int(state.i)
    first = max(int(plan_from(state.adapt_state).num_warmup), start)
    marks, evaluations = [start, first, first + num_samples], np.zeros(2)
    weights = np.cumsum([0, _WARMUP_WEIGHT * (first - start), num_samples])
    for are_draws, end in enumerate(marks[1:]):
        size = 1
        while count := min(size, end - done):
            interrupt.check()
            began = time.perf_counter()
            state, new, spent = _go_on(model, state, rows, np.int32(done + count))
            evaluations[are_draws] += int(spent)
            if are_draws:
                for whole, part in zip(*map(jax.tree.leaves, (kept, new)), strict=True):
                    whole[done - first : done - first + count] = np.asarray(part)[:count]
            done, is_quick = done + count, _GROWTH * (time.perf_counter() - began) < _SECONDS
            size = min(size * _GROWTH, _MAX_PART) if is_quick else max(size // 2, 1)
            show(float(np.interp(done, marks, weights) / weights[-1]))
    return Finished(kept, state, evaluations)
