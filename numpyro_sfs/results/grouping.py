"""Group the draws of a run twice: into modes, and into those that are more than copies."""

import dataclasses
import math

import numpy as np

from numpyro_sfs.results.blocks import label_blocks
from numpyro_sfs.results.copies import describe, exact_columns, listed, separate_copies
from numpyro_sfs.results.matching import Matching, joined_across_ties
from numpyro_sfs.results.ordering import Labels, labels_of, with_the_best_key
from numpyro_sfs.results.regions import by_weight, label_regions, label_visitors
from numpyro_sfs.results.scouts import count_scouts
from numpyro_sfs.run.record import Run
from numpyro_sfs.separation.valleys import cut_at_valleys, spread_out
from numpyro_sfs.structure.find_angles import find_angles
from numpyro_sfs.structure.find_relabellings import find_relabellings
from numpyro_sfs.structure.look import NUM_SURVEYED, look
from numpyro_sfs.structure.relabelling import Relabelling
from numpyro_sfs.structure.shapes import names_at
from numpyro_sfs.structure.survey import Survey
from numpyro_sfs.structure.symmetry import Symmetry

# A block's mode with a smaller share of the draws is not counted as a choice.
_NOTABLE_SHARE = 0.01
# A region with a smaller share has too few draws to show a valley in a histogram.
_CUT_SHARE = 0.1


def _numbered(rows: np.ndarray) -> np.ndarray:
    return by_weight(np.unique(rows, axis=0, return_inverse=True)[1].ravel())


def _looked_up(own: np.ndarray, labels: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The label of the same row among `own`, or -1."""
    known = dict(zip(map(tuple, own.tolist()), labels.ravel().tolist(), strict=True))
    return np.array([known.get(tuple(row), -1) for row in others.tolist()]).reshape(labels.shape)


def _exact_relabellings(maps: Symmetry, exact: np.ndarray) -> list[Relabelling]:
    return [x for x, own in maps.by_group(exact) if isinstance(x, Relabelling) and own.all()]


class Grouping:
    """The modes of a run's draws, and the structure behind them."""

    _matching: Matching | None = None

    def __init__(self, run: Run) -> None:
        self._run, self._rng = run, np.random.default_rng(0)
        self.symmetry, sites = run.symmetry, run.target.site_shapes
        # The draws as the reference knows them, and their regions there.
        self.view = run.folded()
        self.angles = find_angles(self._survey(self.view), sites)
        are_resolved = True
        if run.product is not None:
            choices = label_blocks(run, np.concatenate(run.positions).astype(float), self.angles)
            self.regions = _numbered(choices).reshape(run.positions.shape[:2])
        else:
            regions, are_resolved = label_regions(self.view, self.angles)
            self.regions = by_weight(self._cut_at_valleys(regions)).reshape(regions.shape)
        self.labels = self.distinct = self._joined = self.regions

        # Whatever the sampler did not need, or could not use, may still show in the draws.
        if not self.symmetry and self.regions.any() and run.product is None:
            self.symmetry = Symmetry(look(self._rng, self._survey(run), sites).groups)
        self._exact = exact_columns(self._rng, self._survey(run), self.symmetry)
        self._ordering = Symmetry(self.symmetry.groups)
        if self.has_copies and not run.symmetry:
            self.distinct = label_regions(self._consistent_run(), self.angles).labels
        self._match_labels()
        if run.symmetry:
            rows = self._rows(run.positions, self.distinct)
            self._joined = self.distinct
            self.labels, self.distinct = (_numbered(x).reshape(self.labels.shape) for x in rows)

        if self.symmetry.seams is not None:
            self.angles = np.union1d(self.angles, np.flatnonzero(self.symmetry.seams.places))
        self.words = describe(self.symmetry, self._exact, sites)
        if not are_resolved:
            self.words.append(
                "the draws do not form a few regions that straight lines stay within, so they are "
                "grouped only as the fit was, and a mode below may hold several"
            )
        if len(self.angles):
            names = listed(names_at(sites, self.angles))
            self.words.append(
                f"angles in {names} wrap around: an interval's two ends are one point"
            )
        if run.product is not None:
            counts = [(np.bincount(x) > _NOTABLE_SHARE * len(x)).sum().item() for x in choices.T]
            if (blocks := sum(count > 1 for count in counts)) > 1:
                self.words.append(
                    f"{blocks} blocks of coordinates choose their modes almost independently: "
                    f"{math.prod(counts):,} combinations"
                )

    def _all_angles(self) -> np.ndarray:
        """Those that the draws show, and those that the model declares."""
        target = self._run.target
        wrapped = target.coordinates_of((*target.sites.circular, *target.sites.unwrapped))
        seams = np.flatnonzero(False if self.symmetry.seams is None else self.symmetry.seams.places)
        return np.unique(np.r_[self.angles, wrapped, seams]).astype(int)

    def _cut_at_valleys(self, regions: np.ndarray) -> np.ndarray:
        """In a hierarchy the joint density can have one peak where a scale's own has two."""
        draws, labels = np.concatenate(self.view.positions), regions.flatten()
        draws = np.delete(draws, self._all_angles(), axis=1).astype(float)
        for region in np.flatnonzero(np.bincount(labels) > _CUT_SHARE * len(labels)):
            inside = labels == region
            parts = cut_at_valleys(draws[inside], is_connected=True)[0]
            labels[inside] = np.where(parts > 0, labels.max() + parts, region)
        return labels

    def _survey(self, run: Run) -> Survey:
        draws = self._rng.permutation(np.concatenate(run.positions))[:NUM_SURVEYED].astype(float)
        return Survey(draws, run.log_density, float(np.finfo(run.positions.dtype).eps))

    def _match_labels(self) -> None:
        """Join the `distinct` regions that an order has cut, and find a better one for each."""
        group, *others = self.symmetry.groups or (None,)
        # What a flip or a later set of labels is judged by was chosen in the sampler's own order.
        if others or not (isinstance(group, Relabelling) and self.has_copies):
            return
        draws, regions = np.concatenate(self._run.positions).astype(float), self.distinct.ravel()
        modes = by_weight(joined_across_ties(group, group.fold(draws, None)[0], regions))
        survey, sites = self._survey(self._run), self._run.target.site_shapes
        angles = np.union1d(self._all_angles(), find_angles(survey, sites, group.features))
        best = with_the_best_key(group, draws, angles)
        self._ordering = Symmetry((best,))
        self._matching = Matching(best, angles, best.fold(draws, None)[0], regions, modes)
        self.distinct = modes.reshape(self.distinct.shape)

    def sets_of_labels(self) -> list[Labels]:
        """Those that can be exchanged exactly."""
        target, draws = self._run.target, np.concatenate(self._run.positions)
        if folded := _exact_relabellings(self._ordering, self._exact):
            return [labels_of(target, group, draws) for group in folded]
        is_dear = target.density.is_costly or target.meter is not None
        if is_dear or target.sites.integers or not self.regions.any():
            return []
        # Components that overlap in every site have no order of their own, but can be given one.
        survey, unsigned = self._survey(self._run), np.zeros(draws.shape[1], bool)
        found = find_relabellings(
            self._rng, survey, target.site_shapes, unsigned, self.angles, False
        )
        maps = Symmetry(tuple(found))
        return [
            labels_of(target, group, draws)._replace(ordered_by=[])
            for group in _exact_relabellings(maps, exact_columns(self._rng, survey, maps))
        ]

    @property
    def has_copies(self) -> bool:
        """Whether some map leaves the density exactly as it is."""
        return bool(self._exact.any())

    def _folded(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        folded = self._ordering.fold(np.concatenate(positions).astype(float))
        return folded if self._matching is None else self._matching.matched(*folded)

    def consistent(self, positions: np.ndarray) -> np.ndarray:
        """The (chain, draw, d) positions, each in the canonical one of its exact copies."""
        maps, (folded, copies) = self._ordering, self._folded(positions)
        copies = np.where(self._exact, maps.identity(len(copies)), copies)
        return maps.unfold(folded, copies).reshape(positions.shape).astype(positions.dtype)

    def _consistent_run(self) -> Run:
        fields = self._run.fields | {"position": self.consistent(self._run.positions)}
        return dataclasses.replace(self._run, fields=fields)

    def _rows(self, positions: np.ndarray, regions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For the draws of a folded run, what tells their modes apart, and their distinct ones."""
        (folded, copies), regions = self._folded(positions), regions.ravel()
        for inside in (regions == region for region in np.unique(regions)):
            copies[inside] = separate_copies(self._ordering, folded[inside], copies[inside])
        return np.c_[regions, copies], np.c_[regions, copies[:, ~self._exact]]

    def scouts(self, labels: np.ndarray) -> tuple[np.ndarray, int]:
        """For each of these modes, the most scouts that found a region under it; and all sent."""
        counts = np.zeros(labels.max() + 1, int)
        if self._run.product is not None:
            return counts, 0
        by_region, total = count_scouts(self.view, self.regions)
        np.maximum.at(counts, labels, by_region[self.regions])
        return counts, total

    def label(self, visitors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For another sampler's draws, shaped like the run's: `labels` and `distinct`, or -1."""
        run = self._run
        if run.product is not None:
            both = np.concatenate([*run.positions, *visitors]).astype(float)
            own, theirs = np.split(label_blocks(run, both, self.angles), 2)
            return (_looked_up(own, self.labels, theirs),) * 2
        regions = label_visitors(self.view, self._joined, run.fold(visitors), self.angles)
        if run.symmetry:
            both = np.concatenate([run.positions, visitors])
            rows = self._rows(both, np.concatenate([self._joined, regions]))
            (own, theirs), (own_distinct, their_distinct) = (np.split(x, 2) for x in rows)
            return (
                _looked_up(own, self.labels, theirs),
                _looked_up(own_distinct, self.distinct, their_distinct),
            )
        if not self.has_copies:
            return regions, regions
        folded = self._consistent_run(), self.distinct, self.consistent(visitors), self.angles
        return regions, label_visitors(*folded)


class IntegerGrouping(Grouping):
    """Between whole numbers there is no density to probe, so only the draws show the modes."""

    def __init__(self, run: Run) -> None:
        self._run, self.symmetry, self._exact = run, Symmetry(), np.zeros(0, bool)
        self.angles, self.words, self._ordering = np.zeros(0, int), [], Symmetry()
        labels = by_weight(cut_at_valleys(self._spread_out(run.positions))[0])
        self.labels = self.distinct = self.regions = labels.reshape(run.positions.shape[:2])

    def _spread_out(self, positions: np.ndarray) -> np.ndarray:
        return spread_out(np.concatenate(positions), self._run.target.is_whole)

    def scouts(self, labels: np.ndarray) -> tuple[np.ndarray, int]:
        """None are counted."""
        return np.zeros(labels.max() + 1, int), 0

    def label(self, visitors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cuts divide all of space, so every visitor is in some mode."""
        own, theirs = cut_at_valleys(
            self._spread_out(self._run.positions), self._spread_out(visitors)
        )
        return (_looked_up(own[:, None], self.labels, theirs[:, None]),) * 2


def grouping_of(run: Run) -> Grouping:
    """The kind that suits the run."""
    return (IntegerGrouping if run.target.sites.integers else Grouping)(run)
