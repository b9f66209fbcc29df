"""Stand between a model and its callbacks, so that none is called twice at one point.

That spares the calls of padding, of a point that a chain keeps, and of the pointwise likelihood.
"""

import collections
import hashlib
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from numpyro_sfs.costly.account import Account
from numpyro_sfs.interaction import interrupt

# Results that are remembered take about this many bytes at most, at this many an entry beside them.
_MAX_BYTES, _ENTRY_BYTES = 2**28, 300
# Two of a billion points share a hash this long once in 10²⁰ runs.
_HASH_BYTES = 16
# Of the calls that a checkpoint answers, one in this many is made again, in case the function was
# edited. The calls crowd where the mass is, so a region with a hundredth of it is all but sure to
# get one.
_RECHECKED_ONE_IN = 64
# On another processor a result can differ by this many units in the last place of its largest
# entry, and by this much more if it is of order one, as a log likelihood is in nats.
_ROUNDING_UNITS, _ROUNDING_SHARE = 16, 1e-4

Results = Sequence[np.ndarray]


class Callback(Protocol):
    """One place where a model calls the host."""

    name: str
    refusal: list[np.ndarray]  # its results at a point that gets no call

    def call(self, arguments: list[np.ndarray], count: int) -> Iterator[tuple[Any, Results]]:
        """Some rows and their results, as they come."""


class Ledger:
    """The results of a model's callbacks, by a hash of their arguments."""

    def __init__(self, account: Account) -> None:
        self.account, self._bytes = account, 0
        self._known: collections.OrderedDict[bytes, Results] = collections.OrderedDict()
        self._saved: dict[bytes, Results] = {}

    def forget(self) -> None:
        """Drop all that is known."""
        self._known.clear()
        self._bytes = 0

    def _remember(self, new: dict[bytes, Results]) -> None:
        self._known.update(new)
        # They come from one callback, and so are of one size.
        self._bytes += len(new) * _bytes_of(next(iter(new.values()), ()))
        # A chain comes back only to its latest points.
        while self._bytes > _MAX_BYTES:
            self._bytes -= _bytes_of(self._known.popitem(last=False)[1])

    def recall(self) -> None:
        """From now on, let the account's journal answer where it can."""
        assert self.account.journal is not None
        for keys, *results in self.account.journal.take("calls"):
            self._saved.update(zip(map(bytes, keys), zip(*results, strict=True), strict=True))

    def _recheck(self, new: Results, saved: Results) -> None:
        if not all(map(_is_same_result, new, saved)) and self.account.journal is not None:
            raise self.account.journal.refusal(
                "is from another model or other data: a call that it saved now has another result"
            )

    def _new(
        self, site: Callback, keys: list[bytes], arguments: list[np.ndarray]
    ) -> dict[bytes, Results]:
        """The results at these distinct points, as far as the account allows."""
        keys = keys[: self.account.grant(len(keys))]
        found = {key: self._saved.pop(key) for key in keys if key in self._saved}
        is_wanted = (key not in found or key[0] % _RECHECKED_ONE_IN == 0 for key in keys)
        rows = np.flatnonzero(list(is_wanted))
        if not len(rows):
            return found
        for part, results in site.call(
            [x[rows] if len(x) > 1 else x for x in arguments], len(rows)
        ):
            new = dict(zip((keys[i] for i in rows[part]), zip(*results, strict=True), strict=True))
            for key in new.keys() & found.keys():
                self._recheck(new.pop(key), found[key])
            found |= new
            if new and self.account.journal is not None:
                hashes = np.frombuffer(b"".join(new), np.uint8).reshape(len(new), -1)
                columns = map(np.stack, zip(*new.values(), strict=True))
                self.account.journal.add("calls", [hashes, *columns])
            interrupt.check()
        return found

    def answer(self, site: Callback, arguments: list[np.ndarray], count: int) -> list[np.ndarray]:
        """The results at `count` points. An argument that they share has only one row."""
        shared = hashlib.blake2b(site.name.encode(), digest_size=_HASH_BYTES)
        # Those of one point are hashed in the same way, whichever arguments a batch shares.
        rows = [[hashlib.blake2b(row).digest() for row in _bytes_by_row(x)] for x in arguments]
        keys = []
        for digests in zip(*(x * (count // len(x)) for x in rows), strict=True):
            (own := shared.copy()).update(b"".join(digests))
            keys.append(own.digest())
        with self.account.lock:
            firsts = {key: i for i, key in enumerate(keys) if key not in self._known}
            chosen = list(firsts.values())
            new = self._new(site, list(firsts), [x[chosen] if len(x) > 1 else x for x in arguments])
            answers = [new.get(key) or self._known.get(key, site.refusal) for key in keys]
            self._remember(new)
        return [np.array(column) for column in zip(*answers, strict=True)]


def _is_same_result(new: np.ndarray, saved: np.ndarray) -> bool:
    if saved.dtype.kind not in "fc":
        return np.array_equal(new, saved)
    largest = float(np.abs(saved[np.isfinite(saved)]).max(initial=0))
    rounding = _ROUNDING_UNITS * np.finfo(np.float32).eps * largest
    return np.allclose(new, saved, 0, rounding + _ROUNDING_SHARE * min(largest, 1), equal_nan=True)


def _bytes_of(results: Results) -> int:
    return _ENTRY_BYTES + sum(x.nbytes for x in results)


def _bytes_by_row(array: np.ndarray) -> Iterator[bytes]:
    whole, size = array.tobytes(), array[0].nbytes
    return (whole[i * size : (i + 1) * size] for i in range(len(array)))
