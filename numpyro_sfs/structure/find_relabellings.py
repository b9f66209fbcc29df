"""Find the axes along which components can be exchanged, and a key that tells them apart."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import log_ndtr, softmax

from numpyro_sfs.separation.valleys import are_apart
from numpyro_sfs.structure.relabelling import Relabelling
from numpyro_sfs.structure.shapes import Axis, SiteShape, axes_by_size, subsets
from numpyro_sfs.structure.survey import MAX_CHANGE, NUM_CHECKED, SHARPNESS, Survey, are_alike

# A longer axis indexes groups or rows, and its swaps grow with its square.
_MAX_LABELS = 24
# Draws at which every candidate is tried, and the best candidates that are then tried closely.
_NUM_SCREENED, _NUM_FINALISTS = 3, 3
# Mixed keys that are tried, of the most telling features. One is taken if it keeps this much more
# of the mass in order than a single feature does, which is easier to read.
_NUM_DIRECTIONS, _MAX_FEATURES, _WORTH_MIXING = 64, 32, 0.02
# Copies are proposed evenly, so this share of them must be effective.
_MIN_EFFECTIVE_SHARE = 0.1


def swap_changes(
    survey: Survey, group: Relabelling, pairs: Sequence[tuple[int, int]], positions: np.ndarray
) -> np.ndarray:
    """The rise in log density when each pair is swapped, at each position."""
    copies = np.tile(group.identity(), (len(pairs), 1))
    for code, (first, second) in zip(copies, pairs, strict=True):
        code[[first, second]] = second, first
    images = [group.unfold(positions, np.tile(code, (len(positions), 1))) for code in copies]
    return survey.changes(survey.log_density(positions), np.stack(images))


def _orderliness(keys: np.ndarray) -> np.ndarray:
    """For keys of shape (draw, label, candidate), roughly the log chance that their order holds."""
    gaps = np.diff(np.sort(keys, axis=1), axis=1)
    return log_ndtr(gaps.mean(axis=0) / (gaps.std(axis=0) + 1e-300)).sum(axis=0)


def _with_key(rng: np.random.Generator, group: Relabelling, positions: np.ndarray) -> Relabelling:
    values = group.feature_values(positions)
    alone = _orderliness(values)
    telling = np.argsort(-alone)[:_MAX_FEATURES]
    directions = np.zeros((len(alone), _NUM_DIRECTIONS))
    spreads = values[..., telling].std(axis=(0, 1))[:, None] + 1e-300
    directions[telling] = rng.standard_normal((len(telling), _NUM_DIRECTIONS)) / spreads
    mixed = _orderliness(values @ directions)
    key = 1.0 * (np.arange(len(alone)) == telling[0])
    if mixed.max() > alone.max() + _WORTH_MIXING:
        key = directions[:, mixed.argmax()]
    gaps = np.diff(np.sort(values @ key, axis=1), axis=1)
    return group._replace(key=key * SHARPNESS / (gaps.mean(axis=0).min() + 1e-30))


def _confirmed(
    rng: np.random.Generator,
    survey: Survey,
    axes: Sequence[Axis],
    signed: np.ndarray,
    angles: np.ndarray,
    needs_a_valley: bool,
) -> Relabelling | None:
    """The labels along these axes that can be exchanged, if that makes separate copies."""
    positions, size = survey.positions, axes[0].site.shape[axes[0].number]

    def group_of(labels: np.ndarray) -> Relabelling:
        group = Relabelling.of(axes, labels, positions.shape[1])
        # A key would jump where an angle's mass crosses its seam.
        steady = ~np.isin(group.features, angles).any(axis=0)
        features = group.features[:, steady] if steady.any() else group.features
        return group._replace(features=features, unsigned=signed[features].any(axis=0))

    pairs, links = list(itertools.combinations(range(size), 2)), np.zeros((size, size), bool)
    changes = swap_changes(survey, group_of(np.arange(size)), pairs, positions[:_NUM_SCREENED])
    links[*np.transpose(pairs)] = np.abs(changes).mean(axis=1) < MAX_CHANGE
    classes = connected_components(links, directed=False)[1]
    labels = np.flatnonzero(classes == np.bincount(classes).argmax())
    if len(labels) < 2:
        return None
    group = _with_key(rng, group_of(labels), positions)
    apart = are_apart(np.diff(np.sort(group.keys(positions), axis=1), axis=1)) | (
        not needs_a_valley
    )
    if not apart.any():
        return None

    checked = positions[:NUM_CHECKED]
    values = survey.log_density(checked)
    if np.abs(changes[links[*np.transpose(pairs)]]).max() > survey.rounding(values):
        # Where copies differ, the one that is fitted should be a heavy one.
        order = np.argsort(group.keys(checked)[values.argmax()])
        group = group_of(labels[order])._replace(key=group.key)
    folded = group.fold(checked, None)[0]
    alike = are_alike(
        swap_changes(survey, group, list(itertools.pairwise(range(group.size))), folded)
    )
    shuffled = group.unfold(folded, group.draw(rng.random((len(folded), group.size))))
    weights = softmax(survey.changes(survey.log_density(folded), shuffled[None])[0])
    is_even = 1 / (weights**2).sum() > _MIN_EFFECTIVE_SHARE * len(weights)
    return group if is_even and (alike & apart).any() else None


def find_relabellings(
    rng: np.random.Generator,
    survey: Survey,
    sites: Sequence[SiteShape],
    signed: np.ndarray,
    angles: np.ndarray,
    needs_a_valley: bool = True,
) -> list[Relabelling]:
    """Groups on disjoint sites. `signed` marks the coordinates whose signs can flip."""
    found, used, screened = [], set[str](), survey.positions[:_NUM_SCREENED]
    values = survey.log_density(screened)
    for size, axes in axes_by_size(sites, _MAX_LABELS).items():
        # The first label may have a prior of its own, or the last.
        swaps = np.tile(np.arange(size), (2, 1))
        swaps[0, :2], swaps[1, -2:] = (1, 0), (size - 1, size - 2)
        points, copies = np.tile(screened, (2, 1)), np.repeat(swaps, len(screened), axis=0)
        candidates = []
        for chosen in subsets([axis for axis in axes if axis.site.name not in used]):
            names = [axis.site.name for axis in chosen]
            if max(map(names.count, names)) > 2:
                continue
            group = Relabelling.of(chosen, np.arange(size), screened.shape[1])
            images = group.unfold(points, copies).reshape(2, *screened.shape)
            if group.features.size:
                change = float(np.abs(survey.changes(values, images)).mean(axis=1).min())
                candidates.append((max(change, survey.rounding(values)), len(chosen), chosen))
        # The fewest sites come first, or two independent sets of labels would be found as one.
        failures, idle = 0, set[str]()
        for change, _, chosen in sorted(candidates, key=lambda c: c[:2]):
            own = {axis.site.name for axis in chosen}
            if change >= MAX_CHANGE or failures == _NUM_FINALISTS or own & (used | idle):
                continue
            if confirmed := _confirmed(rng, survey, chosen, signed, angles, needs_a_valley):
                found.append(confirmed)
                used |= own
            elif len(chosen) == 1 and change <= survey.rounding(values):
                idle |= own  # its entries are alike, and no others depend on their order
            else:
                failures += 1
    return found
