"""Run host code under `jit`, `vmap` or `pmap`, by turning it inside out.

A compiled loop evaluates a chunk, hands the values to a callback, and gets the next chunk back.
The host code waits in a thread between calls. No JAX runs in a callback, where it could deadlock.
"""

import contextlib
import functools
import itertools
import queue
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from numpyro_sfs.diffusion.density import Density
from numpyro_sfs.diffusion.noise import is_typed_key
from numpyro_sfs.fit.problem import Evaluate
from numpyro_sfs.model.chunks import chunk_shape, evaluate_chunk, in_chunks

Job = Callable[[list[Evaluate], Any], Any]


class _Request(NamedTuple):
    """A chunk for the compiled loop to evaluate. A count of zero means that the job is done."""

    lane: Any
    points: Any
    count: Any
    function: Any  # the number of the density


class _Abandoned(BaseException):
    """No one will answer the job's request. Not an `Exception`, so that nothing swallows it."""


class _Lane:
    """One job, which runs only while the callback that woke it waits."""

    def __init__(self, job: Job, inputs: Any, shape: tuple[int, int], num_functions: int) -> None:
        self.result: Any = None
        self._requests: queue.SimpleQueue = queue.SimpleQueue()
        self._answers: queue.SimpleQueue = queue.SimpleQueue()
        functions = [
            in_chunks(functools.partial(self._ask, i), shape) for i in range(num_functions)
        ]
        arguments = job, functions, inputs
        threading.Thread(target=self._work, args=arguments, name="sfs-fit", daemon=True).start()

    def _work(self, job: Job, functions: list[Evaluate], inputs: Any) -> None:
        try:
            self.result = job(functions, inputs)
            self._requests.put(None)
        except BaseException as error:
            self._requests.put(error)

    def _ask(self, function: int, chunk: np.ndarray, count: np.ndarray) -> tuple:
        self._requests.put((chunk, count, function))
        if (answer := self._answers.get()) is None:
            raise _Abandoned
        return answer

    def answer(self, values_and_scores: tuple | None) -> None:
        """Wake the job, or with `None` end it."""
        self._answers.put(values_and_scores)

    def next_request(self) -> tuple | None:
        """Wait for the job's next chunk, or for its end. Raises what the job raised."""
        request = self._requests.get()
        if isinstance(request, BaseException):
            raise request
        return request


def _abandon(lanes: dict[int, _Lane]) -> None:
    while lanes:
        lanes.popitem()[1].answer(None)


class _Exchange:
    """The host's side of one compiled loop: a lane for each member of a batch, or each device."""

    def __init__(self, job: Job, shape: tuple[int, int], dtype: Any, num_functions: int) -> None:
        self._job, self._blank, self._num_functions = job, np.zeros(shape, dtype), num_functions
        self._lanes: dict[int, _Lane] = {}
        self._numbers = itertools.count()
        # If the model itself raises, the loop just stops calling.
        weakref.finalize(self, _abandon, self._lanes)

    @contextlib.contextmanager
    def _ending_all_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            _abandon(self._lanes)
            raise

    def _request_of(self, number: int) -> _Request:
        with self._ending_all_on_error():
            points, count, function = self._lanes[number].next_request() or (self._blank, 0, 0)
        return _Request(np.int32(number), points, np.int32(count), np.int32(function))

    def open(self, inputs: Any, _: Any) -> _Request:
        number = next(self._numbers)
        inputs = jax.tree.map(np.array, inputs)
        self._lanes[number] = _Lane(self._job, inputs, self._blank.shape, self._num_functions)
        return self._request_of(number)

    def step(self, number: Any, count: Any, values: Any, scores: Any) -> _Request:
        # Under `vmap`, a lane that has finished is called until all have.
        if np.asarray(count) == 0:
            return _Request(np.asarray(number), self._blank, np.int32(0), np.int32(0))
        number = int(np.asarray(number))
        self._lanes[number].answer((np.array(values), np.array(scores)))
        return self._request_of(number)

    def close(self, number: Any) -> Any:
        return self._lanes.pop(int(np.asarray(number))).result


def run_on_host(job: Job, densities: list[Density], dimension: int, inputs: Any, like: Any) -> Any:
    """`job(functions, inputs)` on NumPy arrays. Its result has the shapes and types of `like`."""
    shape, dtype = chunk_shape(densities[0], dimension), jnp.result_type(float)
    exchange = _Exchange(job, shape, dtype, len(densities))
    number = jax.ShapeDtypeStruct((), np.int32)
    request_like = _Request(number, jax.ShapeDtypeStruct(shape, dtype), number, number)

    def call(function: Callable, result_like: Any, *arguments: Any) -> Any:
        return jax.pure_callback(function, result_like, *arguments, vmap_method="sequential")

    def serve(request: _Request) -> _Request:
        # Unlike a branch, a loop of no turns is skipped under `vmap` too.
        found = evaluate_chunk(
            densities[0], request.points, request.count * (request.function == 0)
        )
        for i, density in enumerate(densities[1:], 1):
            other = evaluate_chunk(density, request.points, request.count * (request.function == i))
            found = jax.tree.map(functools.partial(jnp.where, request.function == i), other, found)
        return call(exchange.step, request_like, request.lane, request.count, *found)

    # Lanes with one key and different data must not share a job, so opening depends on the data.
    data = [jnp.ravel(leaf)[:1] for leaf in jax.tree.leaves(densities) if not is_typed_key(leaf)]
    first = call(exchange.open, request_like, inputs, data)
    return call(exchange.close, like, lax.while_loop(lambda r: r.count > 0, serve, first).lane)
