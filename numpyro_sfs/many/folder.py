"""A folder of results: for each data set a NetCDF file, and beside it a JSON file with its row.

The JSON file is written last and in one step, so a result without one counts as missing.
"""

import json
import os
import pathlib
import uuid
from collections.abc import Callable, Hashable
from typing import Any

from numpyro_sfs.many.names import name_from, stem_of, text_of
from numpyro_sfs.results.groups import container_from

FORMAT = 1
_SETTINGS = "catalogue.json"


def _write(path: pathlib.Path, write: Callable[[str], Any]) -> None:
    partial = path.with_suffix(f".{uuid.uuid4().hex}.partial")
    try:
        write(str(partial))
        # Otherwise a power cut could leave an empty file under the final name.
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _write_json(path: pathlib.Path, content: dict[str, Any]) -> None:
    _write(path, lambda partial: pathlib.Path(partial).write_text(json.dumps(content)))


class Folder:
    """The results of one catalogue."""

    def __init__(self, path: str | os.PathLike, settings: dict[str, Any] | None = None) -> None:
        """With `settings` it is made if need be, and refused if it was made with others."""
        self.path = pathlib.Path(path).resolve()
        file = self.path / _SETTINGS
        if settings is None and not file.exists():
            raise FileNotFoundError(f"{path} holds no catalogue. `sample_many` makes one.")
        # Until it has a result, a mistake in the settings can be mended.
        if settings is not None and not (file.exists() and any(self.path.glob("*.nc"))):
            self.path.mkdir(parents=True, exist_ok=True)
            _write_json(file, {"format": FORMAT, "settings": settings})
        stored = json.loads(file.read_text())
        if stored["format"] > FORMAT:
            raise ValueError(f"{path} is from a later release. Upgrade numpyro-sfs to open it.")
        given = json.loads(json.dumps(settings or {}))
        # A setting that a later release adds is at its default in an earlier folder.
        if other := [name for name, x in stored["settings"].items() if given.get(name, x) != x]:
            raise ValueError(
                f"The results in {path} were made with another {other[0]}: "
                f"{stored['settings'][other[0]]}. Use that again, or another folder."
            )

    def file_of(self, name: Hashable) -> pathlib.Path:
        """That of its result."""
        return self.path / f"{stem_of(name)}.nc"

    def record(self, name: Hashable) -> dict[str, Any] | None:
        """Its `row` and its `probe`, or None if it is missing."""
        file = self.file_of(name)
        try:
            return json.loads(file.with_suffix(".json").read_text()) if file.exists() else None
        except (FileNotFoundError, ValueError):
            return None

    def rows(self) -> dict[Hashable, dict[str, Any]]:
        """Of all the results, in the order in which their data sets were given."""
        files = (x for x in self.path.glob("*.json") if x.with_suffix(".nc").exists())
        records = sorted((json.loads(x.read_text()) for x in files), key=lambda x: x["place"])
        return {name_from(record["name"]): record["row"] for record in records}

    def save(self, name: Hashable, place: int, result: Any, row: dict, probe: Any) -> None:
        """Add a result."""
        file = self.file_of(name)
        _write(file, lambda partial: result.to_netcdf(partial, engine="h5netcdf"))
        record = {"name": text_of(name), "place": place, "row": row, "probe": probe}
        _write_json(file.with_suffix(".json"), record)

    def load(self, name: Hashable) -> Any:
        """A result, with its file closed again."""
        import xarray

        groups = xarray.open_groups(self.file_of(name), engine="h5netcdf")
        loaded = {path[1:]: group.load() for path, group in groups.items() if path != "/"}
        for group in groups.values():
            group.close()
        return container_from(loaded)
