"""ArviZ's container: `InferenceData` on ArviZ 0.x, `DataTree` on 1.x."""

import contextlib
import json
import types
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import numpyro
import pandas as pd
from numpyro.infer import MCMC

from numpyro_sfs.checks.findings import Finding
from numpyro_sfs.interaction.caller import optional_part
from numpyro_sfs.model.layout import named_sites
from numpyro_sfs.model.sites import Sites
from numpyro_sfs.results import predictive
from numpyro_sfs.results.analysis import (
    FOLDED_GROUP,
    Analysis,
    Reading,
    finding_attributes,
    reading_of,
)
from numpyro_sfs.results.announcing import announcer_of
from numpyro_sfs.results.discrete import summed_draws
from numpyro_sfs.results.from_mcmc import check_finished
from numpyro_sfs.results.groups import container_from, groups_of, is_old_arviz, set_group
from numpyro_sfs.results.likelihood import log_likelihoods
from numpyro_sfs.results.names import renamed, renaming, renaming_in
from numpyro_sfs.run.record import Draws

_ARVIZ_NAMES = {
    "potential_energy": "lp",
    "accept_prob": "acceptance_rate",
    "num_steps": "n_steps",
    "adapt_state.step_size": "step_size",
}


def _dataset(arrays: dict[str, np.ndarray], dims: dict[str, list[str]], coords: dict) -> Any:
    """Arrays of shape (chain, draw, ...). Where `dims` has too few names, ArviZ's are used."""
    import xarray

    def usual(name: str) -> str:
        return usual(name + "_") if name in arrays else name

    def axes(name: str, ndim: int) -> list[str]:
        given = list(dims.get(name, []))[:ndim]
        others = (usual(f"{name}_dim_{i}") for i in range(len(given), ndim))
        return ["chain", "draw", *given, *others]

    dataset = xarray.Dataset({name: (axes(name, x.ndim - 2), x) for name, x in arrays.items()})
    labels = {axis: coords.get(axis, np.arange(n)) for axis, n in dataset.sizes.items()}
    # An index keeps its time zone and its categories, which an array would not.
    return dataset.assign_coords(
        {axis: x if isinstance(x, pd.Index) else np.asarray(x) for axis, x in labels.items()}
    )


def _set_statistic(container: Any, name: str, values: np.ndarray) -> None:
    import xarray

    container.sample_stats[name] = xarray.DataArray(values, dims=("chain", "draw"))


def add_mode_labels(container: Any, labels: np.ndarray) -> None:
    """Put the mode of each draw among the sample statistics."""
    # ArviZ 0.x makes no such group for a kernel that keeps no statistics.
    if not hasattr(container, "sample_stats"):
        set_group(container, "sample_stats", _dataset({"mode": labels}, {}, {}))
    _set_statistic(container, "mode", labels)


def _add_summed(container: Any, draws: dict, coords: dict | None, dims: Any) -> None:
    names = renaming_in(container)
    axes = {site: [names.get(axis, axis) for axis in own] for site, own in dims.items()}
    added = _dataset(renamed(draws, names), renamed(axes, names), renamed(coords or {}, names))
    for name, values in added.data_vars.items():
        known = [axis for axis in values.dims if axis in container.posterior.coords]
        container.posterior[name] = values.drop_vars(known)


def _add_folded(container: Any, analysis: Analysis, more: dict[str, np.ndarray]) -> None:
    if folded := renamed(analysis.folded_sites | more, renaming_in(container)):
        posterior = groups_of(container)["posterior"]
        arrays = {name: folded[name] for name in posterior if name in folded}
        set_group(container, FOLDED_GROUP, posterior[list(arrays)].copy(data=arrays))
        _set_statistic(container, "distinct_mode", analysis.modes.distinct.labels)


def _add_group(container: Any, group: str, arrays: dict[str, np.ndarray]) -> None:
    """Each site gets the axes that it has among the observations or in the posterior."""
    if not (arrays := renamed(arrays, renaming_in(container))):
        return
    observed, dims = getattr(container, "observed_data", _dataset({}, {}, {})), {}
    for name, values in arrays.items():
        for known, skipped in ((observed, 0), (container.posterior, 2)):
            if name in known and known[name].shape[skipped:][: values.ndim - 2] == values.shape[2:]:
                dims[name] = list(known[name].dims[skipped:])
    # A scalar observation can be broadcast, and then has an axis of the same name but not size.
    dataset = _dataset(arrays, dims, {})
    for known in (observed, container.posterior):
        for axis in known.dims:
            if axis in known.coords and known.sizes[axis] == dataset.sizes.get(axis):
                dataset = dataset.drop_vars(axis).assign_coords(known[axis].coords)
    set_group(container, group, dataset)


def check_groups(names: Sequence[str]) -> None:
    """Refuse what cannot be among `extra_groups`."""
    if isinstance(names, str) or not set(names) <= set(predictive.EXTRA_GROUPS):
        raise ValueError(
            f"`extra_groups` is a list of some of {list(predictive.EXTRA_GROUPS)}; got {names!r}."
        )


class Contents(NamedTuple):
    """What a container is to hold. See `to_inference_data`."""

    log_likelihood: bool = True
    coords: dict[str, Any] | None = None
    dims: dict[str, list[str]] | None = None
    all_discrete: bool = False
    extra_groups: Sequence[str] = ()
    constants: dict[str, Any] | None = None  # a PyMC model's data, other than its observations


def _statistics(draws: Draws) -> dict[str, np.ndarray]:
    """Under the names that ArviZ gives them."""
    arrays = {name: np.array(x) for name, x in draws.extra_fields.items() if hasattr(x, "shape")}
    statistics = renamed(arrays, _ARVIZ_NAMES)
    if "lp" in statistics:
        statistics["lp"] = -statistics["lp"]
    if "n_steps" in statistics:
        statistics["tree_depth"] = np.log2(np.maximum(statistics["n_steps"], 1)).astype(int) + 1
    return renamed(statistics, renaming(statistics))


def _by_arviz(group: str, arrays: dict[str, np.ndarray], **labels: Any) -> Any:
    """Its own `from_numpyro` would run the model, at a prior draw where it need not be valid."""
    import arviz

    given = {group: arrays}
    alone = (
        arviz.from_dict(**given, **labels) if is_old_arviz() else arviz.from_dict(given, **labels)
    )
    library = {"inference_library": "numpyro", "inference_library_version": numpyro.__version__}
    return groups_of(alone)[group].assign_attrs(library)


def _converted(
    draws: Draws, sites: Sites, names: dict[str, str], coords: dict | None, dims: dict | None
) -> Any:
    given = renamed(sites.axis_names if dims is None else dims, names)
    dims = {site: [names.get(axis, axis) for axis in axes] for site, axes in given.items()}
    coords = coords and renamed(coords, names)
    by_group = {"posterior": named_sites(draws.sites), "observed_data": sites.observed}
    groups = {
        group: _by_arviz(group, renamed(arrays, names), coords=coords, dims=dims)
        for group, arrays in by_group.items()
        if arrays
    }
    if statistics := _statistics(draws):
        groups["sample_stats"] = _by_arviz("sample_stats", statistics, coords=coords)
    return container_from(groups)


def _usual_groups(
    draws: Draws, sites: Sites, names: dict[str, str], coords: dict | None, dims: dict | None
) -> Any:
    if coords or dims:
        with optional_part("labels, as `coords` and `dims` do not fit or ArviZ failed"):
            return _converted(draws, sites, names, coords, dims)
    with optional_part("`observed_data` and the names of their plates"):
        return _converted(draws, sites, names, None, None)
    groups = {
        "posterior": renamed(named_sites(draws.sites), names),
        "sample_stats": _statistics(draws),
    }
    return container_from({group: _dataset(arrays, {}, {}) for group, arrays in groups.items()})


def plain_container(
    draws: Draws, sites: Sites, coords: dict | None = None, dims: dict | None = None
) -> Any:
    """ArviZ's usual groups for a run of any kernel, or as many of them as can be made.

    If none can, the result has only `posterior`, a dictionary of (chain, draw, ...) arrays.
    """
    with optional_part("ArviZ's container, as a dictionary in `.posterior`"):
        axes = [
            axis for own in (*sites.axis_names.values(), *(dims or {}).values()) for axis in own
        ]
        axes = [axis for axis in axes if axis not in ("chain", "draw")]
        names = renaming([*named_sites(draws.sites), *sites.axis_names, *axes])
        container = _usual_groups(draws, sites, names, coords, dims)
        if names:
            container.sample_stats.attrs["renamed"] = json.dumps(names)
        return container
    return types.SimpleNamespace(posterior=draws.sites)


def _add_discrete(container: Any, reading: Reading, asked: Contents) -> dict:
    """Returns the folded draws of the large sites, if those were asked for."""
    run, analysis, folded = reading.run, reading.analysis, {}
    with optional_part("the discrete sites that were summed out"):
        draws = {
            name: x for name, x in analysis.discrete.items() if name in run.target.sites.discrete
        }
        draws |= summed_draws(run, is_small=False) if asked.all_discrete else {}
        dims = run.target.sites.axis_names if asked.dims is None else asked.dims
        _add_summed(container, draws, asked.coords, dims)
        if asked.all_discrete and analysis.folded_sites and analysis.grouping is not None:
            folded = summed_draws(run, False, analysis.grouping.consistent(run.positions))
    return folded


def _unchecked(container: Any, error: Exception) -> Any:
    """The draws must not be lost over their analysis."""
    message = (
        "The draws are returned without their modes, the evidence and the checks across "
        f"chains, because of {error!r}. Look at R-hat before you use them."
    )
    found = [Finding("unchecked", message)]
    with contextlib.suppress(AttributeError):
        container.sample_stats.attrs.update(finding_attributes(found))
    announcer_of(container).warn(found)
    return container


def container_of(reading: Reading, asked: Contents) -> Any:
    """See `to_inference_data`."""
    run = reading.run
    container = plain_container(run.draws, run.target.sites, asked.coords, asked.dims)
    if hasattr(container, "sample_stats"):
        if asked.constants:
            with optional_part("the group `constant_data`"):
                labels = {"coords": asked.coords, "dims": asked.dims}
                set_group(
                    container,
                    "constant_data",
                    _by_arviz("constant_data", asked.constants, **labels),
                )
        if asked.log_likelihood and run.target.model is not None:
            with optional_part("the log likelihood"):
                _add_group(container, "log_likelihood", log_likelihoods(run))
        for group in (name for name in predictive.EXTRA_GROUPS if name in asked.extra_groups):
            with optional_part(f"the group `{group}`"):
                for name, arrays in predictive.EXTRA_GROUPS[group](run).items():
                    _add_group(container, name, arrays)
    try:
        analysis = reading.analysis
        add_mode_labels(container, analysis.modes.labels)
        _add_folded(container, analysis, _add_discrete(container, reading, asked))
        analysis.store_in(container)
    except Exception as error:
        return _unchecked(container, error)
    analysis.warn()
    return container


def to_inference_data(
    mcmc: MCMC,
    *,
    log_likelihood: bool = True,
    coords: dict[str, Any] | None = None,
    dims: dict[str, list[str]] | None = None,
    all_discrete: bool = False,
    extra_groups: Sequence[str] = (),
) -> Any:
    """A finished run in ArviZ's container.

    Beside ArviZ's usual groups, `sample_stats` holds the `mode` of each draw, and in its
    attributes the evidence and the warnings. If `fold` would change the draws, the group
    `folded_posterior` holds what it needs. Raises an `SFSWarning` for a doubt about the run.
    A part that cannot be made is left out, with a warning. On ArviZ 1.x, a `/` in a name becomes
    a `.`.

    Args:
        mcmc: A finished `MCMC` with an `SFS` kernel.
        log_likelihood: Include the pointwise log likelihood, which `az.loo` needs. It takes
            draws × rows numbers of memory.
        coords: Labels along each named dimension.
        dims: The dimensions of each site. By default, the names of its plates.
        all_discrete: Draw every discrete site that was summed out, even one for each row of the
            data. By default `posterior` gets those with at most 16 elements.
        extra_groups: Any of `"prior"`, `"prior_predictive"`, `"posterior_predictive"` and
            `"log_prior"`, which ArviZ's predictive checks, `az.psense_summary` and
            `prior_sensitivity` need. A predictive takes draws × rows numbers of memory.
    """
    check_groups(extra_groups)
    check_finished(mcmc)
    try:
        reading = reading_of(mcmc)
    except Exception as error:  # the model is run again, and can raise anything
        return _unchecked(plain_container(Draws.of(mcmc), Sites(), coords, dims), error)
    return container_of(reading, Contents(log_likelihood, coords, dims, all_discrete, extra_groups))
