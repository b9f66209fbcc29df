"""Put the ledger in the place of one of a program's callbacks."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from numpyro_sfs.costly.black_box import Call
from numpyro_sfs.costly.culprit import naming_the_point
from numpyro_sfs.costly.ledger import Ledger, Results
from numpyro_sfs.jaxprs.callbacks import as_jax_array


class Memo:
    """Takes the place of one callback in a program, under any number of `vmap`s."""

    def __init__(self, ledger: Ledger, place: str, equation: Any) -> None:
        self._ledger, self._callback = ledger, equation.params["callback"]
        self._method = equation.params["vmap_method"]
        self._function = getattr(self._callback, "callback_func", None)
        self._shapes = [variable.aval.shape for variable in equation.invars]
        # NaN is zero probability. Other types have no such value.
        self.refusal = [
            np.full(v.aval.shape, np.nan if v.aval.dtype.kind in "fc" else 0, v.aval.dtype)
            for v in equation.outvars
        ]
        self.name = f"{place} {self._shapes} {[x.shape for x in self.refusal]}"

    def _called(self, arguments: Sequence[np.ndarray], count: int | None) -> Results:
        """The user's own callback, on JAX's arrays as usual, at a batch or else at one point."""
        results = [np.asarray(x) for x in self._callback(*map(as_jax_array, arguments))]
        leading = () if count is None else (count,)
        wanted = [(leading + x.shape, x.dtype) for x in self.refusal]
        got = [(x.shape, jax.dtypes.canonicalize_dtype(x.dtype)) for x in results]
        if got != wanted:
            raise ValueError(
                f"A `pure_callback` returned shapes and types {got}, and declared {wanted}. Mend "
                "it, or wrap the function in `numpyro_sfs.black_box`, which sees to both."
            )
        typed = (x.astype(dtype) for x, (_, dtype) in zip(results, wanted, strict=True))
        return [x if leading else x[None] for x in typed]

    def _at_batch(self, arguments: Sequence[np.ndarray]) -> Results:
        count = max(map(len, arguments))
        if self._method == "broadcast_all":
            arguments = [np.broadcast_to(x, (count, *x.shape[1:])) for x in arguments]
        return self._called(arguments, count)

    def call(self, arguments: list[np.ndarray], count: int) -> Iterator[tuple[Any, Results]]:
        """Some rows and their results, as they come."""
        if isinstance(self._function, Call) and self.refusal[0].shape == self._function.box.shape:
            yield from ((rows, [part]) for rows, part in self._function.in_parts(*arguments))
        elif self._method in ("expand_dims", "broadcast_all") and arguments:
            yield slice(None), naming_the_point(self._at_batch, arguments)
        else:
            for i in range(count):
                point = [x[[i % len(x)]] for x in arguments]
                yield (
                    [i],
                    naming_the_point(lambda one: self._called([x[0] for x in one], None), point),
                )

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        pairs = list(zip(arrays, self._shapes, strict=True))
        leading = np.broadcast_shapes(*(x.shape[: x.ndim - len(shape)] for x, shape in pairs))
        count = math.prod(leading)
        arguments = [
            x.reshape(1, *shape)
            if x.size == math.prod(shape)
            else np.broadcast_to(x, leading + shape).reshape(count, *shape)
            for x, shape in pairs
        ]
        try:
            results = self._ledger.answer(self, arguments, count)
        except BaseException as error:
            self._ledger.account.error = error
            raise
        return [x.reshape(leading + x.shape[1:]) for x in results]
