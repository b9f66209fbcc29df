"""ArviZ's container: `InferenceData` on ArviZ 0.x, `DataTree` on 1.x."""

import warnings
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC

from numpyro_sfs.checks.findings import warn
from numpyro_sfs.results.analysis import analyze
from numpyro_sfs.results.likelihood import log_likelihoods
from numpyro_sfs.results.run import Run, named_sites, read


def _set_group(container: Any, name: str, dataset: Any) -> None:
    if hasattr(container, "add_groups"):
        container.add_groups({name: dataset})
    else:
        container[name] = dataset


def _dataset(arrays: dict[str, np.ndarray], dims: dict[str, list[str]], coords: dict) -> Any:
    """Arrays of shape (chain, draw, ...). Where `dims` has too few names, ArviZ's are used."""
    import xarray

    def axes(name: str, ndim: int) -> list[str]:
        given = list(dims.get(name, []))[:ndim]
        return ["chain", "draw", *given, *(f"{name}_dim_{i}" for i in range(len(given), ndim))]

    dataset = xarray.Dataset({name: (axes(name, x.ndim - 2), x) for name, x in arrays.items()})
    return dataset.assign_coords(
        {axis: np.asarray(coords.get(axis, np.arange(n))) for axis, n in dataset.sizes.items()}
    )


def add_mode_labels(container: Any, labels: np.ndarray) -> None:
    """Put the mode of each draw among the sample statistics."""
    import xarray

    container.sample_stats["mode"] = xarray.DataArray(labels, dims=("chain", "draw"))


def _add_log_likelihood(container: Any, run: Run) -> None:
    try:
        arrays = log_likelihoods(run)
    except (NotImplementedError, MemoryError, jax.errors.JaxRuntimeError) as error:
        # The draws are sound, and must not be lost over this.
        message = f"The log likelihood is left out, because it could not be computed ({error!r})."
        warnings.warn(message, stacklevel=3)
        return
    if not arrays:
        return
    observed, dims = container.observed_data, {}
    for name, values in arrays.items():
        if name in observed and observed[name].shape[: values.ndim - 2] == values.shape[2:]:
            dims[name] = list(observed[name].dims)
    # A scalar observation can be broadcast, and then has an axis of the same name but not size.
    sizes = _dataset(arrays, dims, {}).sizes
    coords = {
        axis: group[axis].values
        for group in (observed, container.posterior)
        for axis in group.coords
        if group[axis].size == sizes.get(axis)
    }
    _set_group(container, "log_likelihood", _dataset(arrays, dims, coords))


def _of_potential(mcmc: MCMC, coords: dict, dims: dict) -> Any:
    """`az.from_numpyro` mishandles some pytrees of parameters, so these groups are built here."""
    import arviz
    import xarray

    fields = mcmc.get_extra_fields(group_by_chain=True)
    names = {"accept_prob": "acceptance_rate", "num_steps": "n_steps"}
    statistics = {
        names.get(name, name): np.asarray(x) for name, x in fields.items() if hasattr(x, "shape")
    }
    statistics["lp"] = -statistics.pop("potential_energy")
    groups = {
        "posterior": _dataset(named_sites(mcmc.get_samples(group_by_chain=True)), dims, coords),
        "sample_stats": _dataset(statistics, {}, coords),
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


def to_inference_data(
    mcmc: MCMC,
    *,
    log_likelihood: bool = True,
    coords: dict[str, Any] | None = None,
    dims: dict[str, list[str]] | None = None,
) -> Any:
    """A finished run in ArviZ's container.

    Beside ArviZ's usual groups, `sample_stats` holds the `mode` of each draw, and in its
    attributes the evidence and the warnings. Raises an `SFSWarning` for each doubt about the run.

    Args:
        mcmc: A finished `MCMC` with an `SFS` kernel.
        log_likelihood: Include the pointwise log likelihood, which `az.loo` needs. It takes
            draws × rows numbers of memory.
        coords: Labels along each named dimension.
        dims: The dimensions of each site. By default, the names of its plates.
    """
    # ArviZ takes seconds to import, which a user of the kernel alone should not pay.
    import arviz

    run, analysis = read(mcmc), analyze(mcmc)
    if run.target.model is None:
        container = _of_potential(mcmc, coords or {}, dims or {})
    else:
        container = arviz.from_numpyro(mcmc, log_likelihood=False, coords=coords, dims=dims)
        if log_likelihood:
            _add_log_likelihood(container, run)
    add_mode_labels(container, analysis.modes.labels)
    container.sample_stats.attrs.update(analysis.as_attributes())
    warn(analysis.findings)
    return container
