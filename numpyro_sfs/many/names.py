"""What follows from a data set's name: its seed and its file. Neither depends on any other set."""

import hashlib
import json
from collections.abc import Hashable
from typing import Any

import numpy as np


def _plain(name: Any) -> Any:
    if isinstance(name, np.generic):
        return name.item()
    if type(name).__repr__ is object.__repr__ or isinstance(name, frozenset):
        raise TypeError(
            f"The name {name!r} would read differently in another process. Name each data set by "
            "a string, a number, a date, or a tuple of those."
        )
    return str(name)


def text_of(name: Hashable) -> str:
    """The same in every process, which Python's own hash is not."""
    return json.dumps(name, default=_plain)


def name_from(text: str) -> Hashable:
    """A date comes back as a string."""

    def hashable(value: Any) -> Hashable:
        return tuple(map(hashable, value)) if isinstance(value, list) else value

    return hashable(json.loads(text))


def stem_of(name: Hashable) -> str:
    """For its files. It is never the name itself, which could hold anything."""
    return hashlib.sha256(text_of(name).encode()).hexdigest()[:32]


def seed_of(seed: int, name: Hashable) -> int:
    """One that fits in any JAX key."""
    return int(stem_of((seed, name)), 16) % 2**31
