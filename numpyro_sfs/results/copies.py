"""What the draws say of a symmetry: which of its copies are exact, and which lie apart."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from numpyro_sfs.separation.valleys import are_apart
from numpyro_sfs.structure.flips import Flips
from numpyro_sfs.structure.shapes import SiteShape, names_at
from numpyro_sfs.structure.survey import NUM_CHECKED, Survey
from numpyro_sfs.structure.symmetry import Symmetry

# Fewer draws cannot show that their copies touch.
MIN_DRAWS = 20
# The mean change under an exact map is within this share of the largest, and this many errors.
_STEADY, _MAX_ERRORS = 1 / 32, 5


def _is_rounding(changes: np.ndarray, rounding: float) -> bool:
    """Rounding can hide a tilt at any one draw, but it has no steady sign."""
    if not np.abs(changes).max() <= rounding:
        return False
    noise = changes.std(axis=1) / np.sqrt(changes.shape[1])
    return bool((np.abs(changes.mean(axis=1)) <= _STEADY * rounding + _MAX_ERRORS * noise).all())


def exact_columns(rng: np.random.Generator, survey: Survey, symmetry: Symmetry) -> np.ndarray:
    """For each column of a code, whether it leaves the density as it is, at every draw tried."""
    maps = Symmetry(symmetry.groups)
    folded, copies = maps.fold(survey.positions)
    exact, rounding = np.zeros(maps.size, bool), survey.rounding(survey.log_density(folded))

    def density_with(columns: np.ndarray, code: Any, count: int | None = None) -> np.ndarray:
        changed = copies.copy()
        changed[:, columns] = code
        return survey.log_density(maps.unfold(folded[:count], changed[:count]))

    for group, columns in maps.by_group(np.arange(maps.size)):
        if isinstance(group, Flips):
            for own in columns:
                changes = density_with(own, 1, NUM_CHECKED) - density_with(own, 0, NUM_CHECKED)
                exact[own] = _is_rounding(changes[None], rounding)
        else:
            order, shuffled = group.identity(), group.draw(rng.random((len(copies), group.size)))
            codes = shuffled, np.roll(order, 1), np.roll(order, -1)
            after = np.stack([density_with(columns, code) for code in codes])
            exact[columns] = _is_rounding(after - density_with(columns, order), rounding)
    return exact


def _classes(values: np.ndarray) -> np.ndarray:
    """For features (draw, label, feature), a number for each label; alike if they touch."""
    means, variances = values.mean(axis=0), values.var(axis=0) + 1e-30
    touches = np.zeros((len(means),) * 2, bool)
    for a, b in itertools.combinations(range(len(means)), 2):
        direction = (means[a] - means[b]) / (variances[a] + variances[b])
        touches[a, b] = not are_apart((values[:, a] - values[:, b]) @ direction)
    return connected_components(touches, directed=False)[1]


def separate_copies(symmetry: Symmetry, folded: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """Codes for the draws of one folded region, which are equal where their copies touch."""
    if len(folded) < MIN_DRAWS:
        return copies
    codes, points = [copies[:, :0]], symmetry.canonical(folded)
    for group, own in symmetry.by_group(copies):
        if isinstance(group, Flips):
            codes.append(own * are_apart(group.keys(points)))
        else:
            codes.append(_classes(group.feature_values(points))[own])
    return np.hstack(codes)


def listed(names: Sequence[str]) -> str:
    """As in a sentence."""
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def describe(symmetry: Symmetry, exact: np.ndarray, sites: Sequence[SiteShape]) -> list[str]:
    """A sentence for each group, or two if only some of its flips are exact."""
    sentences = []
    for group, own in symmetry.by_group(exact):
        for is_exact in np.unique(own)[::-1]:
            if isinstance(group, Flips):
                chosen = np.flatnonzero(own == is_exact)
                names = listed(names_at(sites, np.flatnonzero(np.isin(group.owners, chosen))))
                subject = "one sign" if len(chosen) == 1 else f"{len(chosen)} signs"
                subject, verb, count = f"{subject} in {names}", "flipped", 2 ** len(chosen)
            else:
                subject = (
                    f"the {group.size} components of {listed(names_at(sites, group.coordinates))}"
                )
                verb, count = "relabelled", math.factorial(group.size)
            sentences.append(
                f"{subject} can be {verb}: {count:,} copies"
                if is_exact
                else f"{subject} can nearly be {verb}: {count:,} modes of unequal weight"
            )
    return sentences
