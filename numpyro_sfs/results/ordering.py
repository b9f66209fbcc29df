"""Put exchangeable components in order: by default, and again by a site that the user names."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from numpyro_sfs.interaction.caller import warn_caller
from numpyro_sfs.model.layout import named_sites
from numpyro_sfs.model.target import Target
from numpyro_sfs.structure.relabelling import Relabelling
from numpyro_sfs.structure.shapes import names_at

# A key of several sites is hard to explain, so it must confuse labels this much less than any one.
_WORTH_MIXING = 0.5
# Draws that choose a key, and draws at which a site is tried for how relabelling changes it.
_NUM_JUDGED, _NUM_TRIED = 1024, 8


class Labels(NamedTuple):
    """A set of exchangeable components, as a container knows it."""

    numbers: list[int]
    axes: dict[str, list[int]]  # for each site that relabelling only permutes, along which axes
    ordered_by: list[str]


def _confusion(keys: np.ndarray) -> np.ndarray:
    """For keys (draw, label, candidate), how often a label's exceeds the next in another draw."""
    ordered = np.sort(keys, axis=1)
    others = (np.roll(ordered, len(keys) * i // 5, axis=0) for i in range(1, 5))
    return np.mean([ordered[:, :-1] >= other[:, 1:] for other in others], axis=(0, 1, 2))


def with_the_best_key(group: Relabelling, positions: np.ndarray, angles: np.ndarray) -> Relabelling:
    """Warm-up chose its key on rough draws, and for the sampler's sake."""
    judged = positions[:: -(-len(positions) // _NUM_JUDGED)]
    # An order of angles depends on where the circle was cut, and so means nothing.
    is_angle = np.isin(group.features, angles).any(axis=0)
    alone = _confusion(group.feature_values(judged)) + is_angle
    own = _confusion(group.keys(judged)[..., None])[0] + is_angle[group.key != 0].any()
    is_single = np.count_nonzero(group.key) == 1
    if own <= alone.min() if is_single else own < _WORTH_MIXING * alone.min():
        return group
    return group._replace(key=1.0 * (np.arange(len(alone)) == alone.argmin()))


def permuted(values: np.ndarray, axes: list[int], numbers: Any, order: np.ndarray) -> np.ndarray:
    """Draws along the first axis, each with the labels `numbers` in its own row's `order`."""
    for axis in axes:
        sources = np.tile(np.arange(values.shape[axis + 1]), (len(values), 1))
        sources[:, numbers] = np.asarray(numbers)[order]
        others = tuple(i for i in range(1, values.ndim) if i != axis + 1)
        values = np.take_along_axis(values, np.expand_dims(sources, others), axis + 1)
    return values


def labels_of(target: Target, group: Relabelling, positions: np.ndarray) -> Labels:
    """Found by trial, since nothing else says which axes of a deterministic site are labels."""
    tried = positions[:: -(-len(positions) // _NUM_TRIED)]
    order = np.tile(np.roll(group.identity(), 1), (len(tried), 1))
    both = np.concatenate([tried, group.unfold(tried.astype(float), order).astype(tried.dtype)])
    axes = {}
    for name, values in named_sites(target.constrain_many(both)).items():
        before, after = np.split(values, 2)
        rounding = 1e-3 * np.abs(np.nan_to_num(before * 1.0)).max(initial=0)
        fitting = [i for i, size in enumerate(before.shape[1:]) if size > group.labels.max()]
        for own in (list(x) for count in range(3) for x in itertools.combinations(fitting, count)):
            if np.allclose(permuted(before, own, group.labels, order), after, 0, rounding, True):
                axes[name] = own
                break
    keyed = group.features[:, group.key != 0]
    return Labels(group.labels.tolist(), axes, names_at(target.site_shapes, keyed))


def ordered_by(posterior: Any, sets: list[Labels], site: str) -> tuple[Any, list[Labels]]:
    """A folded posterior in which the components ascend in that site, and its sets of labels."""

    def can_order(name: str, labels: Labels) -> bool:
        return name in posterior and posterior[name].ndim == 3 and bool(labels.axes.get(name))

    if not (chosen := [labels for labels in sets if can_order(site, labels)]):
        names = [name for labels in sets for name in labels.axes if can_order(name, labels)]
        raise ValueError(
            f"The draws cannot be ordered by {site!r}. "
            + (
                f"Name a site with one number for each component: one of {names}."
                if names
                else "The run has no components that can be relabelled exactly, or was stored "
                "without that knowledge. Leave `order_by` out."
            )
        )
    for labels in chosen:
        if unknown := [name for name in posterior.data_vars if name not in labels.axes]:
            warn_caller(
                f"The variables {unknown} are left out, since a new order may change them in other "
                "ways than by moving their entries. Compute them again from the result."
            )
        order = np.argsort(np.concatenate(posterior[site].values)[:, labels.numbers], axis=1)
        posterior = posterior.drop_vars(unknown)
        arrays = {
            name: permuted(
                np.concatenate(x.values), labels.axes[name], labels.numbers, order
            ).reshape(x.shape)
            for name, x in posterior.data_vars.items()
        }
        posterior = posterior.copy(data=arrays)
    return posterior, [x._replace(ordered_by=[site]) if x in chosen else x for x in sets]
