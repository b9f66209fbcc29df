"""All the draws of a chain, by one compiled loop that serves every data set of the same shape.

NumPyro compiles its own loop anew for each run, with the data inside it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from numpyro_sfs.chains import guided
from numpyro_sfs.chains.schemes import GuidedScheme
from numpyro_sfs.core.density import Density
from numpyro_sfs.core.space import Space
from numpyro_sfs.interaction import interrupt
from numpyro_sfs.jaxprs.compiling import compile_for_batches
from numpyro_sfs.jaxprs.program import Program, full_precision
from numpyro_sfs.model.layout import Layout
from numpyro_sfs.model.target import Target
from numpyro_sfs.moves.watch import Watch
from numpyro_sfs.state import GuidedState
from numpyro_sfs.stored.plan import plan_from
from numpyro_sfs.stored.saved_chains import Finished

# A chain is made in this many parts, between which progress shows and an interrupt is heard.
_NUM_PARTS = 16


class _Model(NamedTuple):
    """What the loop needs of a target, as a pytree whose leaves are the data."""

    density: Density
    layout: Layout
    space: Space | None
    constrain: Program


def _fields(state: GuidedState, sites: Any) -> dict[str, Any]:
    return {name: getattr(state, name) for name in GuidedScheme.default_fields} | {"z": sites}


@compile_for_batches
def _go_on(model: _Model, state: GuidedState, kept: Any, end: Array) -> tuple[GuidedState, Any]:
    def advance(last: tuple[GuidedState, Any]) -> tuple[GuidedState, Any]:
        # Warm-up writes to the first row, which the first draw then overwrites.
        plan = plan_from(last[0].adapt_state).without(Watch)
        row = (last[0].i - plan.num_warmup).clip(0)
        new = guided.advance(last[0], plan, model)
        fields = _fields(new, model.constrain(new.z))
        return new, jax.tree.map(lambda rows, x: rows.at[row].set(x), last[1], fields)

    with full_precision():
        return lax.while_loop(lambda x: x[0].i < end, advance, (state, kept))


def run_chain(
    target: Target, state: GuidedState, num_samples: int, show: Callable[[float], None]
) -> Finished:
    """Its warm-up iterations and its draws. `show` is told the share that is done."""
    model = jax.device_put(_Model(target.density, target.layout, target.space, target.constraining))
    kept = jax.tree.map(
        lambda x: np.zeros((num_samples, *x.shape), x.dtype),
        _fields(state, model.constrain.output_shapes()),
    )
    first = int(plan_from(state.adapt_state).num_warmup)
    for share in np.arange(1, _NUM_PARTS + 1) / _NUM_PARTS:
        interrupt.check()
        state, kept = _go_on(model, state, kept, np.int32(first + share * num_samples))
        jax.block_until_ready(state.i)
        show(share)
    return Finished(kept, state)
