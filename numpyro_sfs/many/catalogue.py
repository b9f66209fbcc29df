"""The results of many data sets, and their table."""

import collections
import os
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import pandas as pd

from numpyro_sfs.checks.findings import SFSWarning
from numpyro_sfs.interaction.caller import warn_caller
from numpyro_sfs.many.folder import Folder, Record
from numpyro_sfs.many.job import COLUMNS, failure


def _table(rows: dict[Hashable, dict[str, Any]]) -> pd.DataFrame:
    evidence_and_modes, doubts = COLUMNS[:4], COLUMNS[4:]
    others = {column: 0 for row in rows.values() for column in row if column not in COLUMNS}
    table = pd.DataFrame(list(rows.values()), columns=[*evidence_and_modes, *others, *doubts])
    table.index = pd.Index(list(rows), tupleize_cols=False, name="name")
    table = table.astype({"num_modes": "Int64", "seed": "Int64", "warnings": object})
    return table.fillna({"warnings": ""})


class Catalogue(Mapping):
    """A mapping from each data set's name to its result, as `sample` would return it.

    A data set that failed has a row in the table and no result. With a folder, a result is read
    from there each time that it is asked for.
    """

    table: pd.DataFrame
    """A row for each data set: the evidence, the number of modes, the heaviest one's weight and
    location, the codes of the `warnings`, the `error` if it failed, and its `seed`."""

    def __init__(
        self, rows: dict[Hashable, dict], results: dict[Hashable, Any], folder: Folder | None
    ) -> None:
        # A result that is None lies in the folder.
        self.table, self._folder = _table(rows), folder
        self._results = {name: results[name] for name in rows if name in results}
        self._errors = {name: row["error"] for name, row in rows.items() if row["error"]}

    @classmethod
    def from_folder(cls, path: str | os.PathLike) -> "Catalogue":
        """The results that `sample_many` has saved there so far. It needs no model.

        A damaged one is warned of. It has a row with an `error`, under the name of its files.
        """
        found = list((folder := Folder(path)).records())
        sound = sorted((x for x in found if isinstance(x, Record)), key=lambda x: x.place)
        rows = {record.name: record.row for record in sound}
        damaged: dict[Hashable, Any] = {
            x[0]: failure(x[1]).row for x in found if not isinstance(x, Record)
        }
        catalogue = cls(rows | damaged, dict.fromkeys(rows), folder)
        if damaged:
            first = next(iter(catalogue._errors.values()))
            warn_caller(
                f"[catalogue] {len(damaged):,} of the results cannot be read. The first: {first}",
                SFSWarning,
            )
        return catalogue

    def __getitem__(self, name: Hashable) -> Any:
        if name in self._errors and name not in self._results:
            raise KeyError(f"The data set {name!r} failed. {self._errors[name]}")
        if (result := self._results[name]) is not None:
            return result
        assert self._folder is not None
        return self._folder.load(name)

    def __contains__(self, name: object) -> bool:
        return name in self._results

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str | None:
        return self.table._repr_html_()


def summary_of(table: pd.DataFrame, remarks: list[str], damaged: list[Hashable]) -> str:
    """The text of the one warning, or nothing if all is well."""
    failed, doubted = (table[column][table[column] != ""] for column in ("error", "warnings"))
    sentences = []
    if len(doubted):
        counts = collections.Counter(code for codes in doubted for code in codes.split(", "))
        sentences.append(
            f"{len(doubted):,} of the {len(table):,} data sets have warnings: "
            + ", ".join(f"{code} ({count:,})" for code, count in counts.most_common())
            + ". `.table` names them, and `diagnose` of a result says what to do."
        )
    if len(failed):
        sentences.append(
            f"{len(failed):,} of the {len(table):,} data sets failed, and `.table` says why. The "
            f"first is {failed.index[0]!r}, with {failed.iloc[0].rstrip('.')}."
        )
    if damaged:
        sentences.append(
            f"The saved results of {damaged} were damaged, and were fitted again. Their old files "
            "are kept, with names that end in `.damaged`."
        )
    if remarks:
        sentences.append(f"Other warnings were raised too. The first was: {remarks[0]}")
    return " ".join(sentences)
