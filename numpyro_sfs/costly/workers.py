"""Share a function's calls among workers, who keep the function once they have been sent it.

As with a pool's own `map`, a script's functions go by name, so that they see the worker's globals:
those that its `initializer` set, and libraries that cannot be pickled. What a worker cannot find
by name goes by value, with the globals that it has here.
"""

import collections
import contextlib
import contextvars
import functools
import hashlib
import io
import pickle
import sys
import traceback
import types
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.pool import Pool
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from numpyro_sfs.interaction.caller import warn_caller
from numpyro_sfs.interaction.precision import enable_x64

# In a worker: the functions that it was last sent. It may serve a few runs at once.
_received: collections.OrderedDict[bytes, Callable] = collections.OrderedDict()
_MAX_KEPT = 8
# Seconds between two looks at whether a pool's workers are alive.
_POLLING_INTERVAL = 0.2
_by_name = contextvars.ContextVar("by_name", default=False)


def is_answering_by_name() -> bool:
    """Whether a `NameError` now would have the function sent again, with the script's globals."""
    return _by_name.get()


def check_workers(workers: Any) -> None:
    """Refuse what cannot run tasks."""
    if workers is not None and not hasattr(workers, "map"):
        raise TypeError(
            f"`workers` needs a `map` method, and {workers!r} has none. Pass a pool, such as "
            '`ProcessPoolExecutor(8, multiprocessing.get_context("spawn"))`.'
        )


class _Shipment(NamedTuple):
    """A function on its way to a worker."""

    token: bytes
    is_by_name: bool
    code: bytes | None = None  # only for a worker that lacks it
    numbers: Any = None  # hashes of the script's globals that should be the same there
    is_double: bool = False  # otherwise JAX would round its arrays as they are unpickled


class _Reply(NamedTuple):
    """What a worker says when it has more to say than a result."""

    result: Any = None
    lacks_code: bool = False
    lacks_names: bool = False
    differing: tuple[str, ...] = ()  # globals
    error: bytes | None = None  # one that the pool itself could not have sent back


def _script() -> dict[str, Any]:
    return vars(sys.modules["__main__"])


def _hashes(names: Any) -> dict[str, bytes]:
    """Of those globals of the script that are numbers or arrays."""
    values = {name: _script().get(name) for name in names}
    return {
        name: hashlib.sha256(np.asarray(value).tobytes()).digest()
        for name, value in values.items()
        if isinstance(value, int | float | np.ndarray | np.number)
        and not np.asarray(value).dtype.hasobject
    }


def _globals_read_by(code: types.CodeType, found: set[str]) -> None:
    for name in set(code.co_names) - found:
        found.add(name)
        if isinstance(value := _script().get(name), types.FunctionType):
            _globals_read_by(value.__code__, found)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            _globals_read_by(inner, found)


class _ByName(cloudpickle.Pickler):
    """Leaves to `pickle` what it can find by name in the script. Lambdas still go by value."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.globals_read: set[str] = set()
        self.has_values = False

    def reducer_override(self, value: Any) -> Any:
        is_named = isinstance(value, type | types.FunctionType) and value.__module__ == "__main__"
        if not (is_named and _script().get(value.__qualname__) is value):
            reduced = super().reducer_override(value)
            self.has_values |= reduced is not NotImplemented
            return reduced
        for part in vars(value).values() if isinstance(value, type) else [value]:
            if isinstance(part, types.FunctionType):
                _globals_read_by(part.__code__, self.globals_read)
        return NotImplemented


def _survives_pickling(error: Exception) -> bool:
    with contextlib.suppress(Exception):
        return type(pickle.loads(pickle.dumps(error))) is type(error)
    return False


def unpickled(pickled: bytes, is_double: bool) -> Any:
    """With JAX's arrays as precise as they were, whatever this process is set to."""
    with enable_x64(True) if is_double else contextlib.nullcontext():
        return pickle.loads(pickled)


def _answer(shipment: _Shipment, task: Any) -> Any:
    differing: tuple[str, ...] = ()
    if (function := _received.get(shipment.token)) is None:
        if shipment.code is None:
            return _Reply(lacks_code=True)
        try:
            function = _received[shipment.token] = unpickled(shipment.code, shipment.is_double)
        except (AttributeError, ImportError):
            if not shipment.is_by_name:
                raise
            return _Reply(lacks_names=True)
        if len(_received) > _MAX_KEPT:
            _received.popitem(last=False)
        own = _hashes(shipment.numbers)
        differing = tuple(name for name in sorted(own) if own[name] != shipment.numbers[name])
    before = _by_name.set(shipment.is_by_name)
    try:
        result = function(task)
    except Exception as error:
        # The script sets this global only under `if __name__ == "__main__"`.
        if isinstance(error, NameError) and shipment.is_by_name:
            return _Reply(lacks_names=True)
        if _survives_pickling(error):
            raise
        error.add_note("In a worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
        return _Reply(error=cloudpickle.dumps((type(error), error.args, vars(error))))
    finally:
        _by_name.reset(before)
    return _Reply(result, differing=differing) if differing else result


def _rebuilt(pickled: bytes) -> Exception:
    """Without calling its `__init__`, whose arguments need not be its `args`."""
    kind, arguments, attributes = pickle.loads(pickled)
    error = kind.__new__(kind, *arguments)
    vars(error).update(attributes)
    return error


class _Parcel:
    """To a thread, the function itself. To a process it goes as its hash, or with its code."""

    def __init__(self, owner: "SharedFunction", with_code: bool) -> None:
        self._owner, self._with_code = owner, with_code

    def __call__(self, task: Any) -> Any:
        return self._owner.function(task)

    def __reduce__(self) -> tuple:
        whole = self._owner.shipment
        return functools.partial, (_answer, whole if self._with_code else _Shipment(*whole[:2]))


def _unless_a_worker_dies(pool: Any, function: Callable, tasks: Sequence[Any]) -> list[Any]:
    """`Pool.map` would wait for ever for the task that a dead worker took with it."""
    # A pool has no public way to its processes, or to say that it retires them.
    processes, retires = set(pool._pool), pool._maxtasksperchild is not None
    results = pool.map_async(function, tasks)
    while not results.ready():
        results.wait(_POLLING_INTERVAL)
        processes.update(pool._pool)
        codes = {process.exitcode for process in processes} - {None, 0 if retires else None}
        if codes and not results.ready():
            raise BrokenProcessPool(
                f"A worker of the pool ended with exit code {codes.pop()}, and any task that it "
                "had is lost. It may have crashed, or run out of memory. Make a new pool."
            )
    return results.get()


class SharedFunction:
    """A function of one task, and who runs it."""

    def __init__(
        self,
        function: Callable[[Any], Any],
        workers: Any,
        title: str = "the function in `black_box`",
    ) -> None:
        self.function, self._workers, self._title = function, workers, title
        self._is_dask = hasattr(workers, "get_executor")
        # Dask's own `map` sends a script's functions by value.
        self._goes_by_value, self._has_warned = self._is_dask, False
        # The standard library's pools have no public way to say this.
        self._has_initializer = getattr(workers, "_initializer", None) is not None
        self._is_double = False

    def send_as_it_is_here(self, is_double: bool) -> None:
        """With this process's globals, unless the workers set their own or need to."""
        self._is_double = is_double
        with contextlib.suppress(Exception):  # a global that cannot be pickled can raise anything
            cloudpickle.dumps(self.function)
            self._goes_by_value |= not self._has_initializer

    @functools.cached_property
    def shipment(self) -> _Shipment:
        """Its code, which may be that of a lambda or of a notebook's function."""
        has_initializer, is_double = self._has_initializer, self._is_double
        if not self._goes_by_value:
            (pickler := _ByName(buffer := io.BytesIO())).dump(self.function)
            # Nothing in a pool with no initializer could give a lambda the globals that it needs.
            if has_initializer or not pickler.has_values:
                code, numbers = buffer.getvalue(), _hashes(pickler.globals_read)
                # A worker compares the globals only when it meets a new token.
                token = hashlib.sha256(code + b"".join(sorted(numbers.values()))).digest()
                return _Shipment(token, True, code, {} if has_initializer else numbers, is_double)
        code = cloudpickle.dumps(self.function)
        return _Shipment(hashlib.sha256(b"by value" + code).digest(), False, code, {}, is_double)

    def forget_code(self) -> None:
        """Pickle it anew when it is next sent, as the data that it holds may have changed."""
        vars(self).pop("shipment", None)

    def _map(self, tasks: Sequence[Any], with_code: bool) -> Iterator[Any]:
        if self._workers is None:
            return map(self.function, tasks)
        # The `map` of a Dask client gives futures, and that of its executor gives results.
        workers = self._workers.get_executor(pure=False) if self._is_dask else self._workers
        parcel = _Parcel(self, with_code)
        if isinstance(workers, Pool):
            return iter(_unless_a_worker_dies(workers, parcel, tasks))
        return iter(workers.map(parcel, tasks))

    def _warn_of(self, differing: tuple[str, ...]) -> None:
        if differing and not self._has_warned:
            self._has_warned = True
            warn_caller(
                f"The script's globals {list(differing)} have other values in the workers than "
                f"here, and {self._title} sees the workers', as under `pool.map`. If "
                "that is not meant, bind them with `functools.partial`."
            )

    def map(self, tasks: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        """Each task's index and result, as they come."""
        waiting, with_code = list(range(len(tasks))), False
        while waiting:
            replies, again = self._map([tasks[i] for i in waiting], with_code), []
            lacked_names = False
            for index, reply in zip(waiting, replies, strict=True):
                reply = reply if isinstance(reply, _Reply) else _Reply(reply)
                if reply.error is not None:
                    raise _rebuilt(reply.error)
                self._warn_of(reply.differing)
                lacked_names |= reply.lacks_names
                if reply.lacks_code or reply.lacks_names:
                    again.append(index)
                else:
                    yield index, reply.result
            if lacked_names:
                self._goes_by_value = True
                self.forget_code()
            waiting, with_code = again, True
