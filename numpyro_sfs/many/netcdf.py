"""A container as a NetCDF file, which cannot hold every index of pandas as it is."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from numpyro_sfs.results.groups import container_from, groups_of

# Attributes of a group, by which `read` undoes what `write` did to its coordinates.
_LEVELS, _TIME_ZONES = "sfs_index_levels", "sfs_time_zones"


def _plain(labels: pd.Index) -> Any:
    """Numbers, times in UTC, or else text."""
    if getattr(labels, "tz", None) is not None:
        return labels.tz_convert(None).to_numpy()
    values = labels.to_numpy()
    return pd.Index(list(map(str, labels))).to_numpy(str) if values.dtype.hasobject else values


def _name_of(zone: Any) -> str:
    """One that pandas can read again. Times in a zone that has none come back in UTC."""
    try:
        return str(pd.Timestamp(0, tz=str(zone)).tz)
    except (KeyError, ValueError):
        return "UTC"


def _encoded(dataset: Any) -> Any:
    indexes = {axis: dataset.indexes[axis] for axis in dataset.dims if axis in dataset.indexes}
    levels = {axis: list(x.names) for axis, x in indexes.items() if isinstance(x, pd.MultiIndex)}
    dataset = dataset.reset_index(list(levels))
    # Categories, and times that ArviZ 0.x holds as objects, then have the type of their values.
    labels = {
        name: pd.Index(list(x.to_index()), tupleize_cols=False)
        for name, x in dataset.coords.items()
    }
    zones = {
        name: _name_of(x.tz) for name, x in labels.items() if getattr(x, "tz", None) is not None
    }
    plain = {name: (dataset[name].dims, _plain(x)) for name, x in labels.items()}
    undoing = {name: json.dumps(x) for name, x in ((_LEVELS, levels), (_TIME_ZONES, zones)) if x}
    return dataset.drop_vars(list(plain)).assign_coords(plain).assign_attrs(undoing)


def _decoded(dataset: Any) -> Any:
    levels, zones = (json.loads(dataset.attrs.pop(x, "{}")) for x in (_LEVELS, _TIME_ZONES))
    for name, zone in zones.items():
        times = pd.DatetimeIndex(dataset[name].values, tz="UTC").tz_convert(zone)
        dataset = dataset.assign_coords({name: (dataset[name].dims, times)})
    return dataset.set_index(levels) if levels else dataset


def write(container: Any, path: Path) -> None:
    """Labels that are no numbers and no times become text."""
    groups = {name: _encoded(dataset) for name, dataset in groups_of(container).items()}
    container_from(groups).to_netcdf(str(path), engine="h5netcdf")


def read(path: Path) -> Any:
    """With the file closed again."""
    import xarray

    groups = xarray.open_groups(path, engine="h5netcdf")
    try:
        return container_from(
            {name[1:]: _decoded(x.load()) for name, x in groups.items() if name != "/"}
        )
    finally:
        for group in groups.values():
            group.close()
