"""Parts of a run that can be read: its copies folded together, one mode, or a table of all."""

import json
import types
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from numpyro_sfs.interaction.caller import warn_caller
from numpyro_sfs.model.layout import scalar_columns
from numpyro_sfs.results.analysis import FOLDED_GROUP, Analysis, analyze, modes_in
from numpyro_sfs.results.announcing import announced_by
from numpyro_sfs.results.discrete import events_of
from numpyro_sfs.results.groups import container_from, groups_of
from numpyro_sfs.results.inference_data import to_inference_data
from numpyro_sfs.results.marginal import chosen_sites
from numpyro_sfs.results.modes import Modes, pooled
from numpyro_sfs.results.names import as_among, coords_in, labelled, renamed, renaming_in
from numpyro_sfs.results.ordering import ordered_by

# A mode's draws are dealt into chains, for R-hat, if each then gets this many.
_MIN_DRAWS_A_CHAIN = 25
_QUANTILES = {"5%": 0.05, "50%": 0.5, "95%": 0.95}


def _with_folded(posterior: Any, folded: Any) -> Any:
    """The user may have added variables to the posterior, or taken some away."""
    if added := [name for name in posterior.data_vars if name not in folded]:
        warn_caller(
            f"The variables {added} were added to `posterior` after the run, and are kept as they "
            "are. If they depend on labels, signs or angles, compute them again after `fold`."
        )

    def replacement(name: str) -> Any:
        is_alike = posterior[name].shape == folded[name].shape
        return posterior[name].copy(data=folded[name].values) if is_alike else folded[name]

    return posterior.assign({name: replacement(name) for name in folded if name in posterior})


def _folded_groups(result: Any, sites: Any = None) -> tuple[dict[str, Any], Analysis, Modes]:
    """Also the modes that are more than copies, in all the sites or in some."""
    if not hasattr(result, "posterior"):
        result = to_inference_data(result)
    groups, analysis = groups_of(result), analyze(result)
    found = analysis.modes.distinct if sites is None else modes_in(result, analysis, sites)
    analysis.warn()
    if FOLDED_GROUP in groups:
        groups["posterior"] = _with_folded(groups["posterior"], groups.pop(FOLDED_GROUP))
        statistics = groups["sample_stats"].drop_vars("mode").rename(distinct_mode="mode")
        scouts = statistics.attrs["distinct_scouts"]
        groups["sample_stats"] = statistics.assign_attrs(mode_scouts=scouts, structure="[]")
    return groups, analysis, found


def _renaming_of(groups: dict[str, Any]) -> dict[str, str]:
    return renaming_in(types.SimpleNamespace(**groups))


def fold(result: Any, *, order_by: str | None = None) -> Any:
    """A run in ArviZ's container, with its exact copies folded together.

    Every draw gets the labels and signs of one copy, deterministic sites included, so `az.summary`
    gives each component its own mean. An angle whose draws lie across the end of its interval
    gets them in one piece, which reaches past that end. Modes that differ, however slightly, stay
    as they are. `sample_stats.mode` then counts the modes of `Modes.distinct`. A variable that you
    added to `posterior` is kept unfolded, with a warning.

    Args:
        result: As for `log_evidence`.
        order_by: The site in which exchangeable components are to ascend, such as a period. By
            default it is the one that tells them apart best. `Modes.ordered_by` says which.
    """
    groups, analysis, _ = _folded_groups(result)
    if analysis.is_of_a_potential:
        warn_caller(
            "A `potential_fn` does not say which coordinates are weights or angles, so `fold` can "
            "find only labels and signs that are plain in them. Other copies stay apart, as modes "
            "of their own. Give `sample` the model, from NumPyro or PyMC, to fold those too."
        )
    if order_by is not None:
        names = _renaming_of(groups)
        sets = [labels._replace(axes=renamed(labels.axes, names)) for labels in analysis.labels]
        site = as_among(order_by, groups["posterior"], names)
        groups["posterior"], sets = ordered_by(groups["posterior"], sets, site)
        groups["sample_stats"].attrs["labels"] = json.dumps(sets)
    return announced_by(container_from(groups), analysis.voice.announcer)


def select_mode(
    result: Any, mode: int, *, as_dict: bool = False, sites: str | Sequence[str] | None = None
) -> Any:
    """The folded draws of one mode, in ArviZ's container.

    They keep their order, and are dealt into chains of equal length, which leaves out up to one
    draw a chain; or into one chain, if they are few.

    Args:
        result: As for `log_evidence`.
        mode: Its number in `modes(result).distinct`, where the heaviest is 0.
        as_dict: Return all of them as `MCMC.get_samples` would, for `Predictive`.
        sites: Count the modes as `modes(result, sites=sites)` does.
    """
    import xarray

    groups, _, found = _folded_groups(result, sites)
    labels = found.labels
    if isinstance(mode, bool) or not isinstance(mode, int | np.integer) or mode not in labels:
        raise ValueError(
            f"There is no mode {mode!r}. The run's distinct modes are 0 to {labels.max()}: "
            "print `modes(result)` to see them."
        )
    if as_dict:
        chosen = {name: x.values[labels == mode] for name, x in groups["posterior"].items()}
        return renamed(chosen, {new: old for old, new in _renaming_of(groups).items()})
    places = np.array(np.nonzero(labels == mode))
    chains = len(labels) if places.shape[1] >= _MIN_DRAWS_A_CHAIN * len(labels) else 1
    places = places[:, : places.shape[1] // chains * chains].reshape(2, chains, -1)
    chain, draw = (xarray.DataArray(x, dims=("chain", "draw")) for x in places)
    numbers = {"chain": np.arange(chains), "draw": np.arange(places.shape[2])}
    for name, group in list(groups.items()):
        is_of_the_prior = "prior" in name and "log_prior" not in name
        if "draw" not in group.dims or is_of_the_prior or name.startswith("warmup"):
            continue
        if (group.sizes.get("chain"), group.sizes["draw"]) == labels.shape:
            part = group.as_numpy().drop_vars(["chain", "draw"]).isel(chain=chain, draw=draw)
            groups[name] = part.assign_coords(numbers)
        else:
            del groups[name]
            warn_caller(
                f"The group `{name}` is left out: its chains and draws are not the posterior's, "
                "so their modes are unknown. Make it again from this mode's draws."
            )
    # The evidence and the weights belong to the whole run.
    groups["sample_stats"].attrs = {}
    return container_from(groups)


def summarize_modes(
    result: Any,
    var_names: str | list[str] | None = None,
    *,
    sites: str | Sequence[str] | None = None,
    max_modes: int | None = None,
) -> pd.DataFrame:
    """A table with a row for each parameter in each distinct mode.

    Its columns are the mode's weight and number of draws, and the parameter's mean, standard
    deviation and quantiles among those draws, once they are folded. A discrete site also has rows
    such as `P(terms = 3)`, whose mean is that probability.

    Args:
        result: As for `log_evidence`.
        var_names: The sites to show. By default `sites`, or all, deterministic ones included.
        sites: Count the modes as `modes(result, sites=sites)` does.
        max_modes: Lighter modes than so many are pooled, under the name `"rest"`. By default up to
            seven are shown: all, or else those that hold 95 % of the mass.
    """
    groups, analysis, found = _folded_groups(result, sites)
    known = {name: x.values for name, x in groups["posterior"].items()}
    shown = chosen_sites(known, var_names or sites or list(known), _renaming_of(groups))
    discrete = {name: x for name, x in shown.items() if name in analysis.discrete}
    columns = scalar_columns(shown, leading_axes=2) | events_of(scalar_columns(discrete, 2))
    labels, names = pooled(found, max_modes)
    draws = pd.DataFrame({name: x.ravel() for name, x in columns.items()}, dtype=float)
    by_mode = draws.groupby(labels.ravel())
    figures = {"mean": by_mode.mean(), "sd": by_mode.std()}
    figures |= {name: by_mode.quantile(share) for name, share in _QUANTILES.items()}
    # A part of a run may have no draws in some modes.
    present, counts = np.unique(labels, return_counts=True)
    of_modes = {"weight": counts / labels.size, "draws": counts}
    coords = coords_in(types.SimpleNamespace(**groups))
    index = [[names[mode] for mode in present], [labelled(x, coords) for x in columns]]
    return pd.DataFrame(
        {name: np.repeat(x, len(columns)) for name, x in of_modes.items()}
        | {name: x.to_numpy().ravel() for name, x in figures.items()},
        pd.MultiIndex.from_product(index, names=["mode", "parameter"]),
    )
