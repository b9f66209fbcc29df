"""What a checkpoint and a catalogue's folder share: a path, a description, and whole files."""

import hashlib
import io
import json
import os
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np


def packed(arrays: Sequence[Any]) -> bytes:
    """In NumPy's own format, which holds no code."""
    buffer = io.BytesIO()
    for array in arrays:
        np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()


def unpacked(data: bytes) -> list[np.ndarray]:
    """The inverse of `packed`."""
    buffer, arrays = io.BytesIO(data), []
    while buffer.tell() < len(data):
        arrays.append(np.load(buffer, allow_pickle=False))
    return arrays


def checksum(kind: str, data: bytes) -> bytes:
    """That of a record."""
    return hashlib.sha256(kind.encode() + data).digest()


def write_whole(path: Path, write: Callable[[Path], Any]) -> None:
    """The file appears in one step, once `write` has filled a draft of it."""
    draft = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
    try:
        write(draft)
        # Otherwise a power cut could leave an empty file under the final name.
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


class Store:
    """A place on disk that belongs to runs of one description. A refused one is never written."""

    KIND: ClassVar[str]  # as a message names it
    FORMAT: ClassVar[int]

    def __init__(self, path: Any, description: dict[str, Any] | None) -> None:
        # A simulator may change the working folder.
        self.path = Path(path).expanduser().absolute()
        self._description = json.loads(json.dumps(description))

    def refusal(self, reason: str) -> ValueError:
        """The error for one that cannot be used."""
        return ValueError(
            f"The {self.KIND} {self.path} {reason}. It is left as it is. Give another path, or "
            "move it away to start anew."
        )

    def _check_format(self, version: int) -> None:
        if version > self.FORMAT:
            raise self.refusal("is from a later release: upgrade numpyro-sfs to read it")

    def _check_description(self, stored: dict[str, Any]) -> None:
        given = self._description
        # A setting that a later release added is off in what an earlier one stored.
        names = [*stored, *(name for name in given if name not in stored and given[name])]
        if others := [name for name in names if stored.get(name) != given.get(name)]:
            settings = ", and another ".join(f"{name}: {stored.get(name)}" for name in others)
            raise self.refusal(f"was made with another {settings}")
