"""Plots that ArviZ does not draw. Each takes and returns Matplotlib axes, and never calls `show`.

Colours are those of Okabe and Ito, and modes differ in marker too, so colour is never needed alone.
"""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from numpyro_sfs.comparison import Comparison
from numpyro_sfs.fit.numerics.mixtures import marginal_sds
from numpyro_sfs.mixture.gaussian import GaussianMixture
from numpyro_sfs.model.layout import named_sites, scalar_columns
from numpyro_sfs.paper.paths import euler_paths
from numpyro_sfs.results.analysis import analyze, modes_in, reading_of
from numpyro_sfs.results.modes import Modes, most_telling, pooled, shares_of
from numpyro_sfs.results.names import as_among, coords_in, labelled, renaming, renaming_in
from numpyro_sfs.results.selection import fold

__all__ = ["plot_comparison", "plot_mode_weights", "plot_pairs", "plot_paths", "plot_probabilities"]

_COLORS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
# Six markers against seven colours: the first 42 modes all look different.
_MARKERS = ("o", "^", "s", "D", "v", "<")
_PATH_STEPS = 200
# The modes that are pooled share one grey.
_REST = {"color": "0.65", "marker": "."}
# An axis is logarithmic if the middle 99 % of its draws span this factor, unless much of that is
# below the tenth percentile, as for a scale that may be zero.
_LOG_SPAN = 15.0
# A marginal's height beside that of a panel, and its bins.
_MARGINAL_HEIGHT, _BINS = 0.35, 60
_JITTER = 0.3


def _style(index: Any) -> dict[str, Any]:
    if index == "rest":
        return _REST
    return {"color": _COLORS[index % len(_COLORS)], "marker": _MARKERS[index % len(_MARKERS)]}


def _groups(found: Modes, max_modes: int | None) -> dict[Any, np.ndarray]:
    """For each mode that is shown, whether each draw is in it."""
    labels, names = pooled(found, max_modes)
    return {name: labels == number for number, name in enumerate(names)}


def _entry(mode: Any, inside: np.ndarray) -> str:
    return f"{'the rest' if mode == 'rest' else f'mode {mode}'} ({inside.mean():.1%})"


def _columns(result: Any) -> dict[str, np.ndarray]:
    if hasattr(result, "posterior"):
        sites = {name: x.values for name, x in result.posterior.data_vars.items()}
    else:
        sites = named_sites(result.get_samples(group_by_chain=True)) | analyze(result).discrete
    return scalar_columns(sites, leading_axes=2)


def _spelled_as(known: Any, name: str, result: Any) -> str:
    """A container may have another name for a site than its model has, and either will do."""
    names = renaming_in(result) if hasattr(result, "posterior") else renaming(_sites_in(known))
    return as_among(name, {*known, *_sites_in(known)}, names)


def _sites_in(columns: Any) -> list[str]:
    return sorted({re.sub(r"\[[\d,]+\]$", "", column) for column in columns})


def _label(name: str, result: Any = None) -> str:
    """Matplotlib reads what lies between dollar signs as a formula, and raises if it is none."""
    name = labelled(name, coords_in(result))
    try:
        MathTextParser("path").parse(name)
    except ValueError:
        return name.replace("$", r"\$")
    return name


def _choose(
    result: Any, var_names: str | Sequence[str] | None, default: int, found: Modes | None = None
) -> list[str]:
    """The scalars that the user named, or else those that tell the modes apart best."""
    columns = _columns(result)
    if var_names is None:
        return most_telling((found or analyze(result).modes).locations, default)
    chosen, coords = [], coords_in(result)
    for given in [var_names] if isinstance(var_names, str) else var_names:
        name = _spelled_as(columns, given, result)
        matches = [column for column in columns if name in (column, *_sites_in([column]))]
        matches = matches or [column for column in columns if labelled(column, coords) == given]
        if not matches:
            sites = _sites_in(columns)
            raise ValueError(f"There is no parameter {name!r}. Use one of {sites}, or an element.")
        chosen += matches
    return chosen


def _grid(axes: Any, rows: int, columns: int, size: tuple[float, float]) -> np.ndarray:
    if axes is None:
        figsize = size[0] * columns, size[1] * rows
        return plt.subplots(rows, columns, figsize=figsize, squeeze=False, layout="constrained")[1]
    if np.size(axes) != rows * columns:
        raise ValueError(f"This plot needs {rows} × {columns} axes; got {np.size(axes)}.")
    return np.reshape(np.asarray(axes, object), (rows, columns))


def _legend(ax: Axes, has_marginals: bool = False) -> None:
    """Above the axes, or in the corner between their marginals, where it can hide no mode."""
    place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 4}
    if has_marginals:
        place = {"loc": "lower left", "bbox_to_anchor": (1, 1), "labelspacing": 0.25}
    legend = ax.legend(fontsize="small", markerscale=2, frameon=False, handletextpad=0.2, **place)
    for handle in legend.legend_handles:
        if handle is not None:
            handle.set_alpha(1)


def _spans_decades(columns: dict[str, np.ndarray], name: str) -> bool:
    """The elements of a site are judged together, so that their axes are alike."""
    values = np.stack(
        [x for other, x in columns.items() if _sites_in([other]) == _sites_in([name])]
    )
    if values.dtype.kind != "f" or not (values > 0).all():
        return False
    low, tenth, high = np.log(np.quantile(values, [0.005, 0.1, 0.995]))
    return high - low > np.log(_LOG_SPAN) and tenth - low < 0.4 * (high - low)


def _bins_for(values: np.ndarray, count: int = _BINS, is_log: bool = False) -> list[float]:
    """Whole numbers get bins that each hold as many of them."""
    if is_log:
        return np.exp(np.histogram_bin_edges(np.log(values), count)).tolist()
    if values.dtype.kind not in "iu":
        return np.histogram_bin_edges(values, count).tolist()
    width = int(np.ptp(values)) // count + 1
    return (np.arange(values.min(), values.max() + width + 1, width) - 0.5).tolist()


def _jittered(values: np.ndarray, seed: int) -> np.ndarray:
    """Equal whole numbers would hide each other, and with that their probability."""
    if values.dtype.kind not in "iu":
        return values
    return values + np.random.default_rng(seed).uniform(-_JITTER, _JITTER, values.shape)


def _marginal(ax: Axes, values: np.ndarray, groups: dict[Any, np.ndarray], is_above: bool) -> None:
    """A histogram above or beside a panel, stacked by mode."""
    if is_above:
        inset = ax.inset_axes((0, 1.03, 1, _MARGINAL_HEIGHT), sharex=ax)
    else:
        inset = ax.inset_axes((1.03, 0, _MARGINAL_HEIGHT, 1), sharey=ax)
    inset.hist(
        [values[inside] for inside in groups.values()],
        _bins_for(values, is_log=(ax.get_xscale() if is_above else ax.get_yscale()) == "log"),
        stacked=True,
        histtype="stepfilled",
        orientation="vertical" if is_above else "horizontal",
        color=[_style(mode)["color"] for mode in groups],
    )
    inset.set_axis_off()


def _modes_of(result: Any, sites: Any) -> Modes:
    analysis = analyze(result)
    return analysis.modes if sites is None else modes_in(result, analysis, sites)


def _set_log_scale(ax: Axes, which: str, values: np.ndarray) -> None:
    ax.set(**{f"{which}scale": "log"})
    if values.max() < 1e3 * values.min():
        axis = getattr(ax, f"{which}axis")
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
        axis.set_minor_formatter(NullFormatter())


def plot_pairs(
    result: Any,
    var_names: Sequence[str] | None = None,
    *,
    axes: Any = None,
    sites: str | Sequence[str] | None = None,
    max_modes: int | None = None,
    log_axes: bool | None = None,
) -> Any:
    """A corner plot, coloured by mode. A single parameter is shown against its draw.

    To see a symmetric model's components apart, pass `fold(result)`, or `sites`.

    Args:
        result: A finished `MCMC`, or the container that `sample` returned.
        var_names: Sites, or elements such as `"coef[0]"`. By default up to three.
        axes: For n parameters, an (n - 1) × (n - 1) grid.
        sites: Fold the draws, and colour them by `modes(result, sites=sites)`.
        max_modes: As for `summarize_modes`. The modes that are pooled are grey.
        log_axes: Whether positive parameters get logarithmic axes. By default those do that span
            decades.

    Returns:
        The grid of axes. The marginals are among the `child_axes` of those at its edge.
    """
    result = result if sites is None else fold(result)
    found, columns = _modes_of(result, sites), _columns(result)
    names, groups = _choose(result, var_names, 3, found), _groups(found, max_modes)
    logs = [
        x
        for x in names
        if (_spans_decades(columns, x) if log_axes is None else log_axes and (columns[x] > 0).all())
    ]
    if is_single := len(names) == 1:
        names = ["draw" + " number" * ("draw" in columns), *names]
        columns[names[0]] = np.indices(found.labels.shape)[1]
    size = len(names) - 1
    grid = _grid(axes, size, size, (6.5, 6.0) if size == 1 else (3.4, 3.2))
    for (row, column), ax in np.ndenumerate(grid):
        if column > row:
            ax.set_axis_off()
            continue
        x, y = (_jittered(columns[names[i]], i) for i in (column, row + 1))
        for mode, inside in groups.items():
            style = _style(mode) | {"label": _entry(mode, inside), "zorder": 1 + (mode != "rest")}
            ax.scatter(x[inside], y[inside], s=8, alpha=0.5, lw=0, **style)
        ax.set(xlabel=_label(names[column], result), ylabel=_label(names[row + 1], result))
        for which, name in (("x", names[column]), ("y", names[row + 1])):
            if name in logs:
                _set_log_scale(ax, which, columns[name])
        if row == column and not is_single:
            _marginal(ax, columns[names[column]], groups, is_above=True)
            # Below the first row a marginal has an empty cell, and needs no room made for it.
            ax.child_axes[-1].set_in_layout(row == 0)
    _marginal(grid[-1, -1], columns[names[-1]], groups, is_above=False)
    _legend(grid[0, 0], not is_single)
    return grid


def plot_mode_weights(
    result: Any, *, ax: Axes | None = None, sites: str | Sequence[str] | None = None
) -> Axes:
    """Each chain's weight for each mode, with two standard errors, over the pooled weight.

    `sites` is as for `modes`.
    """
    found = _modes_of(result, sites)
    chains, count = found.chain_weights.shape
    ax = _grid(ax, 1, 1, (min(4.5 + 0.2 * count, 13), 3.6))[0, 0]
    assert ax is not None
    ax.bar(np.arange(count), found.weights, 0.85, color="0.85", label="all chains")
    for chain, labels in enumerate(found.labels):
        weights, errors = shares_of(labels[None], count)
        x = np.arange(count) + 0.7 * ((chain + 0.5) / chains - 0.5)
        style = _style(chain) | {"ls": "", "ms": 4, "lw": 1, "label": f"chain {chain}"}
        ax.errorbar(x, weights, 2 * errors, **style)
    ax.set(xlabel="mode", ylabel="weight (± 2 standard errors)", xlim=(-0.6, count - 0.4))
    ax.set_ylim(0, 1.25 * ax.get_ylim()[1])
    ax.xaxis.set_major_locator(MaxNLocator(20, integer=True, min_n_ticks=1))
    ax.legend(fontsize="x-small", ncols=5, loc="upper center", columnspacing=0.8, handletextpad=0.3)
    return ax


def plot_probabilities(result: Any, var_name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The posterior of a discrete site, as bars that are stacked by mode.

    Args:
        result: A finished `MCMC`, or the container that `sample` returned.
        var_name: A site or an element; by default the first discrete site. A site of indicators
            gets a bar for each, with the probability that it is one. Of any other site with several
            elements, name one, such as `"count[0]"`.
        ax: Where to draw.
    """
    analysis, columns = analyze(result), _columns(result)
    if var_name is None and not analysis.discrete:
        raise ValueError("This run has no draws of a discrete site. See `all_discrete`.")
    names = _choose(result, var_name or next(iter(analysis.discrete)), 1)
    draws, groups = np.stack([columns[x].ravel() for x in names]), _groups(analysis.modes, None)
    if draws.dtype.kind not in "iub" or (len(names) > 1 and not np.isin(draws, (0, 1)).all()):
        raise ValueError(
            f"This plot shows whole numbers: one element, or a site of indicators. Name one of "
            f"{list(analysis.discrete)}, or an element such as {names[0]!r}."
        )
    ax, is_single = _grid(ax, 1, 1, (6.5, 3.4))[0, 0], len(names) == 1
    assert ax is not None
    places = np.unique(draws) if is_single else np.arange(len(names))
    events, bottom = draws == (places[:, None] if is_single else 1), np.zeros(len(places))
    for mode, inside in groups.items():
        heights = (events & inside.ravel()).mean(axis=1)
        ax.bar(
            places, heights, bottom=bottom, color=_style(mode)["color"], label=_entry(mode, inside)
        )
        bottom = bottom + heights
    ax.set(xlabel=_label(names[0] if is_single else f"element of {_sites_in(names)[0]}", result))
    ax.set(ylabel="probability" if is_single else "probability of 1")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if not is_single and (axes := coords_in(result).get(_sites_in(names)[0])):
        ax.set_xticks(places, [_label(", ".join(x)) for x in itertools.product(*axes)], rotation=90)
    if len(groups) > 1:
        _legend(ax)
    return ax


def plot_comparison(
    comparison: Comparison, var_names: Sequence[str] | None = None, *, ax: Axes | None = None
) -> Axes:
    """SFS's draws over NUTS's: histograms of one parameter, or a scatter of two."""
    if comparison.nuts is None:
        raise ValueError(f"There is no other run to show. {comparison.verdict}")
    names, peer = _choose(comparison.sfs, var_names, 2), comparison.peer
    if len(names) > 2:
        raise ValueError(f"This plot shows one or two scalars; got {names}. Name single elements.")
    ax = _grid(ax, 1, 1, (5.5, 4.2))[0, 0]
    assert ax is not None
    ours, theirs = (
        [_columns(side)[name].ravel() for name in names]
        for side in (comparison.sfs, comparison.nuts)
    )
    if len(names) == 1:
        bins = _bins_for(np.concatenate(ours + theirs), 2 * _BINS)
        ax.hist(theirs[0], bins, density=True, color=_COLORS[1], alpha=0.7, label=peer)
        ax.hist(ours[0], bins, density=True, color=_COLORS[0], histtype="step", lw=1.5, label="SFS")
        ax.legend(fontsize="small")
    else:
        ax.scatter(theirs[0], theirs[1], 45, color=_COLORS[1], marker="s", lw=0, label=peer)
        ax.scatter(ours[0], ours[1], 4, color=_COLORS[0], alpha=0.5, lw=0, label="SFS")
        _legend(ax)
    labels = [_label(name, comparison.sfs) for name in names]
    ax.set(xlabel=labels[0], ylabel=labels[1] if len(names) == 2 else "density")
    return ax


def _mixture_of(result: Any, var_name: str | None) -> tuple[GaussianMixture, str]:
    """The marginal of one unconstrained coordinate under the first chain's reference."""
    run = reading_of(result).run
    layout, reference = run.target.layout, run.references[0]
    indices = scalar_columns(named_sites(layout.unflatten(np.arange(layout.dimension))), 0)
    name = var_name or next(
        (n for n in _choose(result, None, 1) if n in indices), next(iter(indices))
    )
    if (name := _spelled_as(indices, name, result)) not in indices:
        raise ValueError(f"There is no coordinate {name!r}. Use one of {list(indices)[:20]}.")
    axis = int(indices[name])
    means, variances = (
        reference.centres()[:, axis],
        marginal_sds(np.random.default_rng(0), reference)[:, axis] ** 2,
    )
    weights = np.exp(reference.log_weights)
    return GaussianMixture(weights, means, variances), f"{name} (unconstrained)"


def plot_paths(
    target: Any,
    var_name: str | None = None,
    *,
    betas: Sequence[float] = (0.5, 2.0, 8.0),
    num_paths: int = 60,
    seed: int = 0,
    axes: Any = None,
) -> Any:
    """Paths of the diffusion from t = 0 to 1, with one panel for each temperature.

    Args:
        target: A `GaussianMixture`, or a finished `MCMC`, whose fitted reference is then used.
        var_name: The coordinate to show, such as `"coef[0]"`; `"x[0]"` for a mixture.
        betas: The temperatures.
        num_paths: Paths in each panel.
        seed: For their noise.
        axes: One for each temperature.

    Returns:
        The row of axes.
    """
    if isinstance(target, GaussianMixture):
        mixture, names = target, [f"x[{i}]" for i in range(target.means.shape[1])]
    else:
        mixture, name = _mixture_of(target, var_name)
        names, var_name = [name], None
    if var_name not in (None, *names):
        raise ValueError(f"There is no coordinate {var_name!r}. Use one of {names[:20]}.")
    column = names.index(var_name or names[0])
    row, times = _grid(axes, 1, len(betas), (3.6, 3.2))[0], np.linspace(0, 1, _PATH_STEPS + 1)
    options = {"num_paths": num_paths, "num_steps": _PATH_STEPS}
    for ax, beta in zip(row, betas, strict=True):
        paths = euler_paths(
            jax.random.key(seed), mixture.drift, len(names), beta=beta, keep_paths=True, **options
        )
        ax.plot(times, np.asarray(paths[..., column]).T, color=_COLORS[0], alpha=0.45, lw=0.7)
        ax.set(title=f"β = {beta:g}", xlabel="t", xlim=(0, 1))
    limits = [ax.get_ylim() for ax in row]
    for ax in row:
        ax.set_ylim(min(low for low, _ in limits), max(high for _, high in limits))
    row[0].set_ylabel(_label(names[column]))
    return row
