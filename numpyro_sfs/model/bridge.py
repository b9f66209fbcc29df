"""Run host code under `jit`, `vmap` or `pmap`, by turning it inside out.

A compiled loop answers a request, hands the answer to a callback, and gets the next request back.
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

from numpyro_sfs.core.density import Density
from numpyro_sfs.core.noise import is_typed_key
from numpyro_sfs.jaxprs.callbacks import call_host
from numpyro_sfs.model.chunks import evaluate_chunk

Job = Callable[[list[Callable], Any], Any]
_DONE = -1


class Service(NamedTuple):
    """A function that a job may call, and arguments of the shapes and types that it takes."""

    function: Callable
    example: tuple


class _Request(NamedTuple):
    """A call for the compiled loop to make."""

    lane: Any
    service: Any  # its number
    arguments: list[tuple]  # for every service, of which the others' are only examples


class _Abandoned(BaseException):
    """No one will answer the job's request. Not an `Exception`, so that nothing swallows it."""


class _Lane:
    """One job, which runs only while the callback that woke it waits."""

    def __init__(self, job: Job, inputs: Any, num_services: int) -> None:
        self.result: Any = None
        self._requests: queue.SimpleQueue = queue.SimpleQueue()
        self._answers: queue.SimpleQueue = queue.SimpleQueue()
        arguments = job, [functools.partial(self._ask, i) for i in range(num_services)], inputs
        threading.Thread(target=self._work, args=arguments, name="sfs-fit", daemon=True).start()

    def _work(self, job: Job, functions: list[Callable], inputs: Any) -> None:
        try:
            self.result = job(functions, inputs)
            self._requests.put(None)
        except BaseException as error:
            self._requests.put(error)

    def _ask(self, service: int, *arguments: Any) -> Any:
        self._requests.put((service, arguments))
        if (answers := self._answers.get()) is None:
            raise _Abandoned
        return answers[service]

    def answer(self, answers: list | None) -> None:
        """Wake the job, or with `None` end it."""
        self._answers.put(answers)

    def next_request(self) -> tuple | None:
        """Wait for the job's next call, or for its end. Raises what the job raised."""
        request = self._requests.get()
        if isinstance(request, BaseException):
            raise request
        return request


def _abandon(lanes: dict[int, _Lane]) -> None:
    while lanes:
        lanes.popitem()[1].answer(None)


class _Exchange:
    """The host's side of one compiled loop: a lane for each member of a batch, or each device."""

    def __init__(self, job: Job, examples: list[tuple]) -> None:
        self._job, self._examples = job, examples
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
            service, own = self._lanes[number].next_request() or (_DONE, ())
        arguments = [own if i == service else x for i, x in enumerate(self._examples)]
        return _Request(np.int32(number), np.int32(service), arguments)

    def open(self, inputs: Any, _: Any) -> _Request:
        number = next(self._numbers)
        self._lanes[number] = _Lane(self._job, inputs, len(self._examples))
        return self._request_of(number)

    def step(self, number: Any, service: Any, answers: list) -> _Request:
        # Under `vmap`, a lane that has finished is called until all have.
        if service == _DONE:
            return _Request(number, np.int32(_DONE), self._examples)
        self._lanes[int(number)].answer(answers)
        return self._request_of(int(number))

    def close(self, number: Any) -> Any:
        return self._lanes.pop(int(number)).result


def serve_a_job(job: Job, services: list[Service], data: Any, inputs: Any, like: Any) -> Any:
    """`job(functions, inputs)` on NumPy arrays. Its result has the shapes and types of `like`.

    `data` holds all the traced arrays that the services read.
    """
    examples = [service.example for service in services]
    exchange, request_like = _Exchange(job, examples), _Request(np.int32(0), np.int32(0), examples)

    def answer(request: _Request, number: int) -> Any:
        function, arguments = jax.jit(services[number].function), request.arguments[number]
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))
        turns = (request.service == number).astype(int)
        # Unlike a branch, a loop of no turns is skipped under `vmap` too.
        return lax.fori_loop(0, turns, lambda *_: function(*arguments), blank)

    def serve(request: _Request) -> _Request:
        answers = [answer(request, number) for number in range(len(services))]
        return call_host(exchange.step, request_like, request.lane, request.service, answers)

    # Lanes with one key and different data must not share a job, so opening depends on the data.
    samples = [jnp.ravel(leaf)[:1] for leaf in jax.tree.leaves(data) if not is_typed_key(leaf)]
    first = call_host(exchange.open, request_like, inputs, samples)
    last = lax.while_loop(lambda request: request.service != _DONE, serve, first)
    return call_host(exchange.close, like, last.lane)


def evaluating(density: Density, shape: tuple[int, int]) -> Service:
    """A density on chunks of this shape, for `in_chunks`."""
    example = np.zeros(shape, jnp.result_type(float)), np.zeros((), np.int32)
    return Service(functools.partial(evaluate_chunk, density), example)
