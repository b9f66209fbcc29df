"""All the draws of a chain, by one compiled loop that serves every data set of the same shape.

NumPyro compiles its own loop anew for each run, with the data inside it.
"""

import dataclasses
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

# A chain is made in this many parts, between which progress shows and an interrupt is heard. A
# model that calls the host can take hours, and gets the second number.
_NUM_PARTS, _COSTLY_PARTS = 16, 200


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
def _go_on(model: _Model, state: State, kept: Any, end: Array) -> tuple[State, Any]:
    first = plan_from(state.adapt_state).num_warmup

    def advance(last: tuple[State, Any]) -> tuple[State, Any]:
        # Warm-up writes to the first row, which the first draw then overwrites.
        row, new = (last[0].i - first).clip(0), model.scheme.advance(last[0], model)
        fields = model.fields(new, model.constrain(new.z))
        return new, jax.tree.map(lambda rows, x: rows.at[row].set(x), last[1], fields)

    with full_precision():
        return lax.while_loop(lambda x: x[0].i < end, advance, (state, kept))


def run_chain(
    target: Target, scheme: Any, state: State, num_samples: int, show: Callable[[float], None]
) -> Finished:
    """Its warm-up iterations and its draws. `show` is told the share that is done."""
    parts = target.density, target.layout, target.space, target.constraining
    model = jax.device_put(_Model(*parts, target.meter, scheme))
    kept = jax.tree.map(
        lambda x: np.zeros((num_samples, *x.shape), x.dtype),
        model.fields(state, model.constrain.output_shapes()),
    )
    first = int(plan_from(state.adapt_state).num_warmup)
    count = _COSTLY_PARTS if target.density.is_costly else _NUM_PARTS
    for share in np.arange(1, count + 1) / count:
        interrupt.check()
        state, kept = _go_on(model, state, kept, np.int32(first + share * num_samples))
        jax.block_until_ready(state.i)
        show(share)
    return Finished(kept, state)
