"""Find the whole coordinates that can all move at once, by trying which entries each one changes.

A model need not declare a plate for this, and a mistake here costs time and never accuracy.
"""

from collections.abc import Callable

import numpy as np

from numpyro_sfs.fit.integers.tabulate import Grid
from numpyro_sfs.moves.integers.local import Plate

# An entry may ignore its owner at one point, as when it is impossible, but seldom at so many.
_NUM_BASES = 6


def _other_values(grid: Grid, own: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    beside = np.where(own + 1 < grid.end, own + 1, np.maximum(own - 1, grid.low))
    return np.where(theirs == own, beside, theirs)


def _plate_of(
    grid: Grid, terms: Callable[[np.ndarray], np.ndarray], points: np.ndarray, members: np.ndarray
) -> Plate | None:
    """Change the members whose numbers have a bit set, and then those that have it clear.

    An entry with one owner answers to one of each such pair, and so spells the owner's number.
    """
    n, bits = len(grid.low), np.arange((len(members) - 1).bit_length())
    is_set = (np.arange(len(members)) >> bits[:, None]) & 1 == 1
    changed = np.zeros((1 + 2 * len(bits), n), bool)
    changed[1:, members], answers = np.vstack([is_set, ~is_set]), np.zeros((), bool)
    for base, other in zip(points[:_NUM_BASES], points[::-1], strict=False):
        own, tried = base[grid.is_whole], np.tile(base, (len(changed), 1))
        offered = _other_values(grid, own, other[grid.is_whole])
        tried[:, grid.is_whole] = np.where(changed, offered, own)
        found = terms(tried)
        rounding = 8 * np.finfo(found.dtype).eps * np.abs(found[0])
        answers = answers | (np.abs(found[1:] - found[0]) > rounding)
    to_set, to_clear = np.split(answers, 2)
    is_owned, numbers = (to_set ^ to_clear).all(axis=0), 2**bits @ to_set
    if (to_set & to_clear).any():
        return None
    owners = np.where(is_owned, members[np.minimum(numbers, len(members) - 1)], n)
    return Plate(np.isin(np.arange(n), members), owners)


def find_plates(
    grid: Grid, terms: Callable[[np.ndarray], np.ndarray], points: np.ndarray
) -> list[Plate]:
    """Each site as a whole, or else its black and its white squares, as of a chain or a lattice."""
    found: list[Plate | None] = []
    for members, is_black in grid.colours:
        halves = [members[is_black == colour] for colour in (0, 1)]
        if (whole := _plate_of(grid, terms, points, members)) is not None:
            found.append(whole)
        else:
            found += [_plate_of(grid, terms, points, x) for x in halves if len(x) > 1]
    return [plate for plate in found if plate is not None]
