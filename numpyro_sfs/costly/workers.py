"""Share a function's calls among workers, who keep the function once they have been sent it."""

import collections
import functools
import hashlib
import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import cloudpickle

# In a worker: the functions that it was last sent. It may serve a few runs at once.
_received: collections.OrderedDict[bytes, Callable] = collections.OrderedDict()
_MAX_KEPT = 8


class _Unknown(NamedTuple):
    """The answer of a worker that has not been sent the function yet."""


def _answer(token: bytes, pickled: bytes | None, task: Any) -> Any:
    if (function := _received.get(token)) is None:
        if pickled is None:
            return _Unknown()
        function = _received[token] = pickle.loads(pickled)
        if len(_received) > _MAX_KEPT:
            _received.popitem(last=False)
    return function(task)


class _Parcel:
    """To a thread, the function itself. To a process it goes as its hash, or with its code."""

    def __init__(self, owner: "SharedFunction", with_code: bool) -> None:
        self._owner, self._with_code = owner, with_code

    def __call__(self, task: Any) -> Any:
        return self._owner.function(task)

    def __reduce__(self) -> tuple:
        token, pickled = self._owner.pickled
        return functools.partial, (_answer, token, pickled if self._with_code else None)


class SharedFunction:
    """A function of one task, and who runs it."""

    def __init__(self, function: Callable[[Any], Any], workers: Any) -> None:
        self.function, self._workers = function, workers

    @functools.cached_property
    def pickled(self) -> tuple[bytes, bytes]:
        """Its hash and its code, which may be that of a lambda or of a notebook's function."""
        code = cloudpickle.dumps(self.function)
        return hashlib.sha256(code).digest(), code

    def forget_code(self) -> None:
        """Pickle it anew when it is next sent, as the data that it holds may have changed."""
        vars(self).pop("pickled", None)

    def _map(self, tasks: Sequence[Any], with_code: bool) -> Iterator[Any]:
        # The `map` of a Dask client gives futures, and that of its executor gives results.
        is_dask = hasattr(self._workers, "get_executor")
        workers = self._workers.get_executor(pure=False) if is_dask else self._workers
        return iter(workers.map(_Parcel(self, with_code), tasks))

    def map(self, tasks: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        """Each task's index and result, as they come."""
        results = map(self.function, tasks) if self._workers is None else self._map(tasks, False)
        again = []
        for index, result in enumerate(results):
            if isinstance(result, _Unknown):
                again.append(index)
            else:
                yield index, result
        if again:
            yield from zip(again, self._map([tasks[i] for i in again], True), strict=True)
