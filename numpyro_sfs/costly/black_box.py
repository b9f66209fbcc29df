"""A plain Python function that a model can call."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_sfs.costly.culprit import naming_the_point
from numpyro_sfs.costly.workers import SharedFunction, check_workers

# A batch goes to the workers as at most this many tasks, whatever their number is, so that the
# results cannot depend on it. A function of a whole batch gets at least this many points a task.
_MAX_TASKS, _MIN_BATCH = 128, 8


def _is_dict(node: Any) -> bool:
    return isinstance(node, dict)


def _key_orders(tree: Any) -> tuple:
    """The keys of each dictionary in a pytree, as the user ordered them. JAX sorts them."""
    dictionaries = filter(_is_dict, jax.tree.leaves(tree, _is_dict))
    return tuple(tuple((key, _key_orders(x)) for key, x in node.items()) for node in dictionaries)


def _in_order(tree: Any, key_orders: tuple) -> Any:
    orders = iter(key_orders)

    def ordered(node: Any) -> Any:
        for key, inner in next(orders) if _is_dict(node) else ():
            node[key] = _in_order(node.pop(key), inner)
        return node

    return jax.tree.map(ordered, tree, is_leaf=_is_dict)


@dataclasses.dataclass(frozen=True)
class _Evaluation:
    """What a worker does with some points, given as a pytree of arrays with a leading axis."""

    function: Callable[..., Any]
    batched: bool
    shape: tuple[int, ...]

    def _checked(self, arguments: Any, key_orders: tuple, leading: tuple[int, ...]) -> np.ndarray:
        # Copies, since the function may write to them.
        copies = jax.tree.map(lambda x: np.array(x)[()], arguments)
        result = self.function(*_in_order(copies, key_orders))
        if result is None or np.shape(result) != leading + self.shape:
            got = "None" if result is None else f"shape {np.shape(result)}"
            raise ValueError(
                f"The function in `black_box` returned {got}, not shape {leading + self.shape}. "
                "Give `shape` as that of one point's result, and `batched=True` only if it takes "
                "many points along a first axis."
            )
        return np.asarray(result, float)

    def _of_rows(self, key_orders: tuple, arguments: Any) -> np.ndarray:
        count = len(jax.tree.leaves(arguments)[0])
        if self.batched:
            return self._checked(arguments, key_orders, (count,))
        return self._checked(jax.tree.map(lambda x: x[0], arguments), key_orders, ())[None]

    def __call__(self, task: tuple[tuple, Any]) -> np.ndarray:
        key_orders, arguments = task
        count = len(jax.tree.leaves(arguments)[0])
        parts = [slice(None)] if self.batched else [slice(i, i + 1) for i in range(count)]
        rows = (jax.tree.map(lambda x, part=part: x[part], arguments) for part in parts)
        of_rows = functools.partial(self._of_rows, key_orders)
        return np.concatenate([naming_the_point(of_rows, some) for some in rows])


@dataclasses.dataclass(frozen=True)
class Call:
    """One place where a model calls a `black_box`, as the callback that JAX is given."""

    box: "_BlackBox"
    structure: Any
    key_orders: tuple
    shapes: tuple[tuple[int, ...], ...]
    dtype: Any

    def in_parts(self, *arrays: Any) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For arrays with any leading axes: some flat indices and their results, as they come."""
        leading = self.leading_shape(arrays)
        rows = [
            np.broadcast_to(np.asarray(x), leading + shape).reshape(math.prod(leading), *shape)
            for x, shape in zip(arrays, self.shapes, strict=True)
        ]
        rows = [x.astype(float) if x.dtype.kind == "f" else x for x in rows]
        parts = np.array_split(np.arange(len(rows[0])), self.box.num_tasks(len(rows[0])))
        tasks = [jax.tree.unflatten(self.structure, [x[part] for x in rows]) for part in parts]
        for index, result in self.box.shared.map([(self.key_orders, x) for x in tasks]):
            with np.errstate(over="ignore"):
                rounded = result.astype(self.dtype)
            yield parts[index], rounded

    def leading_shape(self, arrays: Any) -> tuple[int, ...]:
        """The axes that `vmap` has added."""
        pairs = zip(arrays, self.shapes, strict=True)
        return np.broadcast_shapes(*(x.shape[: x.ndim - len(shape)] for x, shape in pairs))

    def __call__(self, *arrays: Any) -> np.ndarray:
        leading = self.leading_shape(arrays)
        results = np.empty((math.prod(leading), *self.box.shape), self.dtype)
        for rows, part in self.in_parts(*arrays):
            results[rows] = part
        return results.reshape(leading + self.box.shape)


class _BlackBox:
    def __init__(self, evaluation: _Evaluation, workers: Any) -> None:
        self.shape, self.shared = evaluation.shape, SharedFunction(evaluation, workers)
        self._is_batched, self._is_alone = evaluation.batched, workers is None

    def num_tasks(self, count: int) -> int:
        if self._is_batched:
            return 1 if self._is_alone else min(max(count // _MIN_BATCH, 1), _MAX_TASKS)
        return min(count, _MAX_TASKS)

    def __call__(self, *arguments: Any) -> Array:
        arrays, structure = jax.tree.flatten(arguments)
        if not arrays:
            raise TypeError("Call a `black_box` with the model's parameters, as in `box(x, y)`.")
        # Every run traces its model, and so comes by here.
        self.shared.forget_code()
        arrays, dtype = list(map(jnp.asarray, arrays)), jnp.result_type(float)
        call = Call(self, structure, _key_orders(arguments), tuple(x.shape for x in arrays), dtype)
        result = jax.ShapeDtypeStruct(self.shape, dtype)
        return jax.pure_callback(call, result, *arrays, vmap_method="expand_dims")


def black_box(
    function: Callable[..., Any] | None = None,
    /,
    *,
    batched: bool = False,
    shape: int | tuple[int, ...] = (),
    workers: Any = None,
) -> Any:
    """Let a model call a plain Python function, such as a log likelihood. Also a decorator.

        log_likelihood = black_box(my_function)

        def model():
            x = numpyro.sample("x", dist.Uniform(0, 1).expand([3]))
            numpyro.factor("data", log_likelihood(x))

    The function gets NumPy arrays of float64, and must give the same result for the same point. A
    NaN means zero probability. An exception reaches you with a note of the point that caused it.
    Hand it data through a closure or `functools.partial`: arguments pass through JAX's floats.

    Args:
        function: Takes arrays, or dictionaries of them, and returns a number or an array.
        batched: It takes many points at once, along a new first axis of every argument, and
            returns a result for each.
        shape: Of one point's result, if that is not a number.
        workers: Who makes the calls: a `concurrent.futures.Executor`, a Dask client, or any
            object whose `map(function, items)` gives the results in order.
    """
    if function is None:
        return functools.partial(black_box, batched=batched, shape=shape, workers=workers)
    if not callable(function):
        raise TypeError("Pass the function itself, as in `black_box(function)`, not its result.")
    check_workers(workers)
    shape = (shape,) if isinstance(shape, int) else tuple(shape)
    return _BlackBox(_Evaluation(function, bool(batched), shape), workers)
