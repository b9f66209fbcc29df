"""A folder of results: for each data set a NetCDF file, and beside it a JSON file, its record.

A record holds the row of the table, the probes, and checksums of the result, of the folder's
settings and of itself. It is written last, so a result without one is unfinished.
"""

import base64
import json
import uuid
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from numpyro_sfs.many import netcdf
from numpyro_sfs.many.names import name_from, stem_of, text_of
from numpyro_sfs.results.groups import groups_of
from numpyro_sfs.results.names import renamed, renaming_in
from numpyro_sfs.stored.probes import Probe
from numpyro_sfs.stored.store import Store, checksum, packed, unpacked, write_whole

_SETTINGS = "catalogue.json"
_STEM = "[0-9a-f]" * len(stem_of(""))


class Record(NamedTuple):
    """What the folder knows of one result."""

    name: Hashable
    place: int  # among the data sets, as they were given
    row: dict[str, Any]
    probes: list[Probe]


class DamagedResultError(ValueError):
    """The files of one result are not as this folder saved them."""


def _write_json(path: Path, content: dict[str, Any]) -> None:
    write_whole(path, lambda draft: draft.write_text(json.dumps(content)))


def _sum_of(content: Any) -> str:
    data = content.read_bytes() if isinstance(content, Path) else json.dumps(content).encode()
    return checksum("", data).hex()


def _probe_of_format_1(stored: dict[str, Any], result: Any) -> Probe:
    """It held only some elements of each site. Its first point is the first draw."""
    groups, names = groups_of(result), {new: old for old, new in renaming_in(result).items()}
    sites = {name: x.values[0, 0] for name, x in groups["posterior"].items()}
    observed = {name: x.values for name, x in groups.get("observed_data", {}).items()}
    dtype = groups["sample_stats"]["lp"].dtype
    points, values = (np.array(stored[name], dtype) for name in ("points", "log_densities"))
    return Probe(points, values, renamed(sites, names), renamed(observed, names))


class Folder(Store):
    """The results of one catalogue. A pickled `Catalogue` names this class and its `path`."""

    KIND, FORMAT = "folder", 2

    def __init__(self, path: Any, description: dict[str, Any] | None = None) -> None:
        """With a `description` it is made if need be, and refused if it was made with another."""
        super().__init__(path, description)
        file, has_results = self.path / _SETTINGS, any(self.path.glob(f"{_STEM}.json"))
        if description is None and not file.exists():
            raise FileNotFoundError(f"{path} holds no catalogue. `sample_many` makes one.")
        stored = self._stored() if file.exists() or has_results else None
        if description is None:
            return
        # Until it has a result, a mistake in the settings can be mended.
        settings = stored["settings"] if stored and has_results else self._description
        self._check_description(settings)
        if stored != (current := {"format": self.FORMAT, "settings": settings}):
            self.path.mkdir(parents=True, exist_ok=True)
            _write_json(file, current)

    def _stored(self) -> dict[str, Any]:
        try:
            stored = json.loads((self.path / _SETTINGS).read_bytes())
            version, _ = int(stored["format"]), dict(stored["settings"])
        except (FileNotFoundError, KeyError, TypeError, ValueError) as error:
            raise self.refusal(f"has a {_SETTINGS} that is lost, damaged or not ours") from error
        self._check_format(version)
        return stored

    def _files(self, stem: str) -> tuple[Path, Path]:
        return self.path / f"{stem}.nc", self.path / f"{stem}.json"

    def _sums(self, result: Path, fields: dict[str, Any]) -> list[str]:
        return list(map(_sum_of, (result, self._stored()["settings"], fields)))

    def _record(self, stem: str) -> Record:
        result, file = self._files(stem)
        try:
            fields = json.loads(file.read_bytes())
            name = name_from(fields["name"])
            if stem_of(name) != stem:
                raise ValueError("it has another name")
            if "probe" in fields:
                probes = [_probe_of_format_1(fields["probe"], netcdf.read(result))]
            elif fields.pop("checksums") == self._sums(result, fields):
                probes = [
                    Probe.from_arrays(unpacked(base64.b64decode(x))) for x in fields["probes"]
                ]
            else:
                raise ValueError("a checksum differs")
            return Record(name, int(fields["place"]), dict(fields["row"]), probes)
        except PermissionError:
            raise
        except Exception as error:  # HDF5 can raise anything of a file that is cut short
            raise DamagedResultError(
                f"The result in {result.name} and {file.name} is damaged, or is from another "
                f"folder ({error}). `sample_many` fits it again."
            ) from error

    def record(self, name: Hashable) -> Record | None:
        """None if it is missing. Raises `DamagedResultError`."""
        stem = stem_of(name)
        return self._record(stem) if any(map(Path.exists, self._files(stem))) else None

    def records(self) -> Iterator[Record | tuple[str, DamagedResultError]]:
        """That of each result, or else the stem of its files and what is wrong with them."""
        for file in sorted(self.path.glob(f"{_STEM}.json")):
            try:
                yield self._record(file.stem)
            except DamagedResultError as error:
                yield file.stem, error

    def save(self, record: Record, result: Any) -> None:
        """Add a result. Any damaged files of its name are kept, under another."""
        # While it was empty, another call may have taken it.
        self._check_description(self._stored()["settings"])
        nc_file, json_file = files = self._files(stem_of(record.name))
        for file in filter(Path.exists, reversed(files)):
            file.rename(file.with_name(f"{file.name}.{uuid.uuid4().hex[:8]}.damaged"))
        write_whole(nc_file, lambda draft: netcdf.write(result, draft))
        probes = [base64.b64encode(packed(x.to_arrays())).decode() for x in record.probes]
        fields = record._asdict() | {"name": text_of(record.name), "probes": probes}
        _write_json(json_file, fields | {"checksums": self._sums(nc_file, fields)})

    def load(self, name: Hashable) -> Any:
        """A result. Raises `DamagedResultError`."""
        self._record(stem := stem_of(name))
        return netcdf.read(self._files(stem)[0])
