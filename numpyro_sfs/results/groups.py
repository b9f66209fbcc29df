"""The groups of ArviZ's container, which is `InferenceData` on ArviZ 0.x and `DataTree` on 1.x."""

import warnings
from typing import Any


def is_old_arviz() -> bool:
    """Whether it is 0.x."""
    # ArviZ takes seconds to import, which a user of the kernel alone should not pay.
    import arviz

    return arviz.__version__.startswith("0.")


def container_from(groups: dict[str, Any]) -> Any:
    """A container of these datasets."""
    import arviz
    import xarray

    return arviz.InferenceData(**groups) if is_old_arviz() else xarray.DataTree.from_dict(groups)


def groups_of(container: Any) -> dict[str, Any]:
    """Its datasets. They share their arrays with it, and not their attributes."""
    if hasattr(container, "add_groups"):
        return {name: container[name].copy() for name in container.groups()}
    return {name: node.to_dataset().copy() for name, node in container.children.items()}


def set_group(container: Any, name: str, dataset: Any) -> None:
    """Add a dataset."""
    if hasattr(container, "add_groups"):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*not defined in the InferenceData scheme")
            container.add_groups({name: dataset})
    else:
        container[name] = dataset
