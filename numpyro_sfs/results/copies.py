"""What the draws say of a symmetry: which of its copies are exact, and which lie apart."""

import math
from collections.abc import Sequence

import numpy as np

from numpyro_sfs.structure.flips import Flips
from numpyro_sfs.structure.shapes import SiteShape, names_at
from numpyro_sfs.structure.survey import NUM_CHECKED, Survey, are_apart
from numpyro_sfs.structure.symmetry import Symmetry

# Fewer draws cannot show that their copies touch.
_MIN_DRAWS = 20


def exact_columns(rng: np.random.Generator, survey: Survey, symmetry: Symmetry) -> np.ndarray:
    """For each column of a code, whether it leaves the density as it is, at every draw tried."""
    exact, values = [np.zeros(0, bool)], survey.log_density(survey.positions)
    rounding = survey.rounding(values)
    for group in symmetry.groups:
        if isinstance(group, Flips):
            points, alone = survey.positions[:NUM_CHECKED], np.eye(group.size, dtype=int)
            images = [group.unfold(points, np.tile(code, (len(points), 1))) for code in alone]
            changes = survey.changes(values[:NUM_CHECKED], np.stack(images))
        else:
            copies = group.draw(rng.random((len(values), group.size)))
            changes = survey.changes(values, group.unfold(survey.positions, copies)[None])
        exact.append(np.broadcast_to(np.abs(changes).max(axis=1) <= rounding, group.size))
    return np.hstack(exact)


def separate_copies(symmetry: Symmetry, folded: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """Codes for the draws of one folded region, which are equal where their copies touch."""
    if len(folded) < _MIN_DRAWS:
        return copies
    codes, points = [copies[:, :0]], symmetry.canonical(folded)
    for group, own in symmetry.by_group(copies):
        if isinstance(group, Flips):
            codes.append(own * are_apart(group.keys(points)))
        else:
            codes.append(np.cumsum([0, *are_apart(np.diff(group.keys(points), axis=1))])[own])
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
