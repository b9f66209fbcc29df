"""Look for structure in rough draws, with nothing declared by the user."""

from collections.abc import Sequence

import numpy as np

from numpyro_sfs.structure.find_angles import find_angles, find_seams
from numpyro_sfs.structure.find_flips import find_flips
from numpyro_sfs.structure.find_relabellings import find_relabellings
from numpyro_sfs.structure.flips import Flips
from numpyro_sfs.structure.shapes import SiteShape
from numpyro_sfs.structure.survey import Survey
from numpyro_sfs.structure.symmetry import Group, Symmetry

# Draws in a survey: enough for the tenth percentile of a gap.
NUM_SURVEYED = 256


def _flips_slices(flips: Flips | None, sites: Sequence[SiteShape]) -> bool:
    """Whether some site has several flips. A flip of a whole site may only exchange its labels."""
    if flips is None:
        return False
    return any(len(set(flips.owners[site.indices].flat) - {-1}) > 1 for site in sites)


def look(rng: np.random.Generator, survey: Survey, sites: Sequence[SiteShape]) -> Symmetry:
    """The relabellings and flips that make separate copies, and the seams that cut a mode."""
    angles, signed = find_angles(survey, sites), np.zeros(survey.positions.shape[1], bool)
    plain_flips = find_flips(survey, sites, angles, needs_both_sides=False)

    def folded(groups: Sequence[Group]) -> Survey:
        return survey._replace(positions=Symmetry(tuple(groups)).fold(survey.positions)[0])

    def with_labels_in_order() -> tuple[list[Group], Flips | None]:
        groups: list[Group] = [*find_relabellings(rng, survey, sites, signed, angles)]
        if not groups:
            return groups, plain_flips
        # A flip that only exchanges labels has no draws on its other side now.
        return groups, find_flips(folded(groups), sites, angles, needs_both_sides=True)

    # Labels that differ only in sign would seem to be in need of ordering.
    groups, flips = (
        ([], plain_flips) if _flips_slices(plain_flips, sites) else with_labels_in_order()
    )
    # A label's key must not depend on a sign that can flip, so the labels are ordered anew. That
    # can show more flips, which the mixing of labels had hidden.
    while flips is not None and not signed[flips.owners >= 0].all():
        signed |= flips.owners >= 0
        groups, flips = with_labels_in_order()
    groups += [] if flips is None else [flips]
    return Symmetry(tuple(groups), find_seams(folded(groups), sites))
