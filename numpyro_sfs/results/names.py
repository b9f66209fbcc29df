"""The names that sites and plates have in ArviZ's container, which cannot hold every name."""

import json
from collections.abc import Collection, Iterable
from typing import Any

import pandas as pd

from numpyro_sfs.results.groups import is_old_arviz

Coords = dict[str, list[list[str]]]

# The container's own axes, and what a `DataTree` would read as a path.
_RESERVED = "chain", "draw", "", ".", ".."


def renaming(names: Iterable[Any]) -> dict[str, str]:
    """The new name of each that needs one. ArviZ 0.x takes slashes, and so keeps them."""
    given = {name for name in names if isinstance(name, str)}
    taken, renamed = given | set(_RESERVED), {}
    for name in sorted(given):
        new = name if is_old_arviz() else name.replace("/", ".")
        if new != name or name in _RESERVED:
            while new in taken:
                new += "_"
            taken.add(new)
            renamed[name] = new
    return renamed


def renaming_in(container: Any) -> dict[str, str]:
    """That by which a container was made."""
    attributes = getattr(getattr(container, "sample_stats", None), "attrs", {})
    return json.loads(attributes.get("renamed", "{}"))


def renamed(by_name: Any, names: dict[str, str]) -> dict[str, Any]:
    """A mapping, under the new names."""
    return {names.get(name, name): value for name, value in by_name.items()}


def as_among(name: str, known: Collection[str], names: dict[str, str]) -> str:
    """A site's or an element's name, spelled as in `known`, from either of its spellings."""
    for spellings in names.items():
        for given, other in (spellings, spellings[::-1]):
            if name not in known and (name == given or name.startswith(given + "[")):
                candidate = other + name.removeprefix(given)
                name = candidate if candidate in known else name
    return name


def coords_in(container: Any) -> Coords:
    """For each site that the user gave `coords`, the labels along each of its axes."""
    found = {}
    for name, site in getattr(getattr(container, "posterior", None), "data_vars", {}).items():
        axes = [site[axis].to_index() for axis in site.dims[2:]]
        if any(not axis.equals(pd.RangeIndex(len(axis))) for axis in axes):
            found[name] = [list(map(str, axis)) for axis in axes]
    return found


def labelled(name: str, coords: Coords) -> str:
    """`coef[1]` as `coef[dose]`, and likewise in `P(on[1] = 1)`."""
    before, _, rest = name.rpartition("[")
    index, _, after = rest.partition("]")
    if (axes := coords.get(before, coords.get(before.removeprefix("P(")))) is None:
        return name
    labels = (axis[int(i)] for axis, i in zip(axes, index.split(","), strict=True))
    return f"{before}[{', '.join(labels)}]{after}"
