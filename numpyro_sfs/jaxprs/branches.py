"""Keep a batch from calling the host at points where the model's own control flow does not.

Under `vmap`, JAX runs every branch of a `cond` for every point, and a loop's body until the last
point has finished. Here a point that does not take a branch is replaced, within it, by one that
does. The calls still come as one batch, and the ledger makes those of a repeated point only once.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Jaxpr, jaxpr_as_fun

from numpyro_sfs.jaxprs.rewriting import callbacks_under, rewrite

Branch = Callable[..., list[Array]]


def _on_its_points(branch: Branch, chosen: Array, batched: list[bool], operands: Any) -> Any:
    """The branch's results for a batch, which mean nothing where it is not `chosen`."""
    rows = jnp.where(chosen, jnp.arange(len(chosen)), chosen.argmax())
    stand_ins = [x[rows] if b else x for x, b in zip(operands, batched, strict=True)]
    run = jax.vmap(branch, [0 if b else None for b in batched], axis_size=len(chosen))
    shapes = jax.eval_shape(run, *stand_ins)

    def skip(*_: Array) -> list[Array]:
        return [jnp.zeros(x.shape, x.dtype) for x in shapes]

    return _switch([skip, run])(chosen.any().astype(jnp.int32), *stand_ins)


def _switch(branches: Sequence[Branch]) -> Branch:
    @custom_vmap
    def switch(index: Array, *operands: Array) -> list[Array]:
        return lax.switch(index, branches, *operands)

    @switch.def_vmap
    def by_branch(size: int, batched: list[bool], index: Array, *operands: Array) -> tuple:
        index = jnp.broadcast_to(index, size)
        results = [
            _on_its_points(branch, index == number, batched[1:], operands)
            for number, branch in enumerate(branches)
        ]
        outputs = [jnp.stack(each)[index, jnp.arange(size)] for each in zip(*results, strict=True)]
        return outputs, [True] * len(outputs)

    return switch


def _function_of(program: Any) -> Branch:
    return jaxpr_as_fun(rewrite(program, _guarded))


def _loop(parameters: dict[str, Any]) -> Branch:
    goes_on, body = (_function_of(parameters[name]) for name in ("cond_jaxpr", "body_jaxpr"))
    for_test, for_body = parameters["cond_nconsts"], parameters["body_nconsts"]
    turn = _switch([lambda *operands: list(operands[for_body:]), body])

    def loop(*operands: Array) -> list[Array]:
        fixed, first = operands[for_test : for_test + for_body], operands[for_test + for_body :]

        def test(carry: list[Array]) -> Array:
            return goes_on(*operands[:for_test], *carry)[0]

        def step(carry: list[Array]) -> list[Array]:
            return turn(test(carry).astype(jnp.int32), *fixed, *carry)

        return lax.while_loop(test, step, list(first))

    return loop


def _guarded(equation: Any) -> Branch | None:
    name = equation.primitive.name
    if name not in ("cond", "while"):
        return None
    kinds = {callback.primitive.name for callback in callbacks_under(equation)}
    # JAX refuses to batch an `io_callback` there, so such a model is evaluated point by point.
    if "pure_callback" not in kinds or "io_callback" in kinds:
        return None
    if name == "cond":
        return _switch([_function_of(branch) for branch in equation.params["branches"]])
    # The model's own `vmap` has made a test for each element, and already runs them all.
    return None if equation.params["cond_jaxpr"].out_avals[0].shape else _loop(equation.params)


def only_taken_branches(jaxpr: Jaxpr) -> Jaxpr:
    """The same program, which is then not for differentiating."""
    return rewrite(jaxpr, _guarded)
