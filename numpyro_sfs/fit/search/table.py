"""The table of modes, which alone decides whether two finds are one mode, and who found it.

No one test of "the same mode" suits every kind of report, so each kind has its own: in `peaks.py`,
`populations.py` and `chain_clusters.py`. Only the table applies them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from numpyro_sfs.fit.folding import FoldedProblem
from numpyro_sfs.fit.numerics.mixtures import regions_at
from numpyro_sfs.fit.numerics.weights import MAX_LOG_RATIO, normalized
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.search import chain_clusters, populations
from numpyro_sfs.fit.search.candidates import FEW_HITS, Candidate, Region, negligible_log_mass
from numpyro_sfs.fit.search.known import MARGIN, NOTABLE_SHARE, Known
from numpyro_sfs.fit.search.laplace import Peak
from numpyro_sfs.fit.search.peaks import GOOD_EFFICIENCY, Peaks
from numpyro_sfs.fit.search.reports import Chains, Optima, Population, Report
from numpyro_sfs.fit.search.scans import Scans
from numpyro_sfs.fit.search.starts import Base
from numpyro_sfs.proposals.reference import Gaussian

# A stored fit has one bit of a signed integer for each scout.
MAX_SCOUTS = 31
# A population's walkers share their luck, so it counts as this many hits at most, and two of them
# vouch for a mode. One that is sent because a mode is in doubt counts as one.
_HITS_OF_A_POPULATION = 2
# If more than this share of the ascents each end on a low optimum of their own, in heights this
# many nats apart, then more such optima are still unseen.
_LONE_SHARE, _SAME_HEIGHT = 0.1, 0.05
# Ascents on finite differences can be trusted if this share of them reached a peak, and if this
# share could start at all. The others may have stuck on steps, noise or a wall, short of any mode.
_ARRIVING_SHARE, _STARTING_SHARE = 0.9, 0.25
# So many draws of a peak show its stiffest directions, and whether a fit covers it.
_PEAK_DRAWS = 128

_Found = TypeVar("_Found", bound=Candidate)


class Credit(NamedTuple):
    """How the reports of a party count. See `Party`."""

    name: str
    abreast: int
    uses_fit: bool
    max_hits: int


class _Entry(NamedTuple):
    report: Any  # a `Report`
    party: Credit
    owners: np.ndarray  # the scout that gets the credit for each of the report's positions
    rng: np.random.Generator

    def take(self, rows: np.ndarray) -> "_Entry":
        return self._replace(report=self.report.take(rows), owners=self.owners[rows])


def _from(entry: _Entry, candidates: list[_Found]) -> list[_Found]:
    """Note the source of those that have none yet."""
    for candidate in candidates:
        candidate.source = candidate.source or entry.party.name
    return candidates


class ModeTable:
    """All the reports of a search, read in one problem: the whole posterior, or one copy of it."""

    def __init__(self, problem: Problem, base: Base, is_large: bool) -> None:
        self.problem, self.base, self._is_large = problem, base, is_large
        self.peaks = Peaks(base, is_large, problem.room)
        self.late: list[Candidate] = []  # mass that later scouts found, and that the fit lacks
        self.walkers: list[Points] = []  # rough draws from the target, once it is `pooled`
        self.num_places = 0  # separate ones, that the most reliable kind of scout has reached
        self.chains_agree = False  # most of them settled in one place
        self.is_unfinished = False  # scouts fell short of the mass, or could not weigh a mode
        self.has_fallen_back = False  # on tempering, as ascents without gradients were of no use
        self._entries: list[_Entry] = []
        self._max_hits: list[int] = []  # that each scout counts as

    @property
    def num_scouts(self) -> int:
        """How many have reported."""
        return len(self._max_hits)

    def _reports(self, kind: type) -> list[_Entry]:
        return [entry for entry in self._entries if isinstance(entry.report, kind)]

    @property
    def _chains(self) -> Chains | None:
        reports = [entry.report for entry in self._reports(Chains)]
        return Chains.joined(reports) if reports else None

    @property
    def scans(self) -> Scans:
        """What those have shown."""
        entries = (entry for entry in self._reports(Optima) if entry.report.scanned)
        return Scans(
            [entry.report._replace(lenders=entry.owners) for entry in entries], self.problem.room
        )

    @property
    def num_populations(self) -> int:
        """How many of the scouts were those."""
        return len(self._reports(Population))

    def ascents_have_arrived(self) -> bool:
        """Whether the density proved smooth enough for those that started from the prior."""
        entries = [x for x in self._reports(Optima) if not x.party.uses_fit]
        have_started = np.isfinite(np.concatenate([[], *(x.report.values for x in entries)]))
        if self.has_fallen_back or have_started.sum() <= _STARTING_SHARE * len(have_started):
            return False
        arrived = sum(
            self.peaks.were_reached(self._in_this_problem(x).report).sum() for x in entries
        )
        return bool(arrived >= _ARRIVING_SHARE * have_started.sum())

    def reach(self) -> tuple[int, int]:
        """How many tries started from the prior, and the points of the coarsest scan."""
        if not (self.problem.has_gradient or self.ascents_have_arrived()):
            return 0, 0
        # Where peaks are necks, only a chain that starts in a mode's basin finds it.
        kinds = Chains if self._is_large and not self.peaks.are_useful else Optima
        starts = sum(x.report.num_from_prior for x in self._reports(kinds) if not x.party.uses_fit)
        return starts, self.scans.num_points

    def _in_this_problem(self, entry: _Entry) -> _Entry:
        if not isinstance(self.problem, FoldedProblem):
            return entry
        return entry._replace(report=entry.report.folded(self.problem, entry.rng))

    def _fit_peaks(self, entry: _Entry) -> list[Peak]:
        """Returns the new ones."""
        # In many dimensions Laplace fits are expensive, and mostly wasted on spikes.
        count = 1 if self._is_large else entry.party.abreast
        # In few, a Laplace fit can tell by itself whether it lies on a ridge or in a neck.
        report = entry.report if self._is_large else entry.report._replace(scanned=None)
        found = self.peaks.collect(self.problem, entry.rng, report, entry.owners, count)
        return _from(entry, found)

    def add(
        self, report: Report, party: Credit, rng: np.random.Generator, known: Known | None = None
    ) -> None:
        """Enter a report. Once there is a fit, what it shows that is not `known` goes to `late`."""
        scouts, most = range(self.num_scouts, self.num_scouts + party.abreast), party.max_hits
        owners = rng.choice(scouts, len(report.positions))
        if not isinstance(report, Population) and report.lenders is not None:
            owners = np.where(report.lenders < 0, owners, report.lenders)
        if isinstance(report, Population):
            most = _HITS_OF_A_POPULATION if known is None else 1
            seen = len(set(regions_at(report.clusters, report.positions)[1]))
            self.problem.num_modes = max(self.problem.num_modes, seen)
        entry, counts = _Entry(report, party, owners, rng), True
        if known is None and isinstance(report, Optima):
            self._fit_peaks(self._in_this_problem(entry))
        elif known is not None:
            entry, news = self._beyond(known, entry)
            cutoff = known.log_z - negligible_log_mass(self.problem.dimension)
            # One of a product's combinations is light, however heavy its new choice is.
            self.late += [x for x in news if x.log_mass > cutoff or known.product is not None]
        if party.uses_fit:
            self.peaks.withdraw(scouts, but_from=self.late)
            is_broken = isinstance(self.problem, FoldedProblem) and self.problem.is_broken
            counts = is_broken or any(scout in x.hits for x in self.late for scout in scouts)
        if counts:
            self._entries = [*self._entries, entry]
            self._max_hits = self._max_hits + [most] * party.abreast

    def _beyond(self, known: Known, entry: _Entry) -> tuple[_Entry, Sequence[Candidate]]:
        """The part of an entry that counts, and the candidates in it that the fit lacks."""
        report, party, owners, _ = own = self._in_this_problem(entry)
        if not isinstance(report, Optima):
            known = known.with_(self.late, vouched_for=not party.uses_fit)
            if isinstance(report, Chains):
                return entry, _from(
                    entry,
                    chain_clusters.beyond(self.problem, known, report, owners, self.scans.duals),
                )
            return entry, _from(entry, populations.beyond(known, report, owners[0]))
        if party.uses_fit:
            is_news = known.excess(report.positions, report.values) > MARGIN
            # One that folding brought down has no like in this copy, and is news in the whole.
            has_fallen = report.values < entry.report.values - MARGIN
            entry, own = entry.take(is_news | has_fallen), own.take(is_news)
        found = sorted(self._fit_peaks(own), key=lambda peak: -peak.log_mass)
        weighed = [peak for peak in found if np.isfinite(peak.log_mass)]
        news = [p for p in weighed if known.excess(p.gaussian.mean[None], p.height) > MARGIN]
        for peak in news:
            peak.is_doubtful = not peak.is_sound
        return entry, news

    def pooled(self) -> list[Candidate]:
        """The candidates of all the reports. To be called once, since it counts their hits."""
        of_chains, of_populations = (
            [self._in_this_problem(entry) for entry in self._reports(kind)]
            for kind in (Chains, Population)
        )
        candidates: list[Candidate] = list(self.peaks.heavy())
        self.num_places = len(candidates)
        if of_chains:
            candidates = self._pooled_with_chains(of_chains)
        if of_populations:
            candidates = self._pooled_with_populations(of_populations)
        self.num_places = self.num_places or len(candidates)
        return candidates or list(self.peaks.heavy())

    def _pooled_with_chains(self, entries: list[_Entry]) -> list[Candidate]:
        """Beside chains, a peak that is neither sound nor centred is likely a funnel's neck."""
        chains = Chains.joined([entry.report for entry in entries])
        clusters, owners = (
            chain_clusters.clusters_of(self.problem, chains, self.scans.duals),
            np.hstack([x.owners for x in entries]),
        )
        peaks: list[Candidate] = [x for x in self.peaks.heavy() if x.is_sound or x.is_centred]
        found, walkers = chain_clusters.pooled_with(
            peaks, chains, clusters, owners, self.scans.duals
        )
        self.walkers, self.num_places = self.walkers + walkers, len(clusters)
        self.chains_agree = any(2 * len(members) > len(owners) for members in clusters)
        return _from(entries[0], found)

    def _pooled_with_populations(self, entries: list[_Entry]) -> list[Candidate]:
        finished = [entry for entry in entries if entry.report.is_finished]
        peaks_suffice = self.peaks.efficiency > GOOD_EFFICIENCY
        self.walkers += [entry.report.walkers for entry in finished]
        self.is_unfinished = 2 * len(finished) < len(entries) and not peaks_suffice
        used = {int(x.owners[0]): x.report for x in (finished if peaks_suffice else entries)}
        found = populations.pooled_with(self.peaks.heavy(), used)
        for entry in entries:
            _from(entry, [x for x in found if entry.owners[0] in x.hits])
        return found

    def _poor_peaks(self) -> list[Peak]:
        """Those that fit too badly to be weighed alone, and that have more hits than a neck."""
        poor = (x for x in self.peaks.heavy() if x.efficiency <= GOOD_EFFICIENCY)
        return [x for x in poor if x.hits.total() > FEW_HITS]

    def underrated_peaks(self, log_z: float) -> list[Peak]:
        """Poor ones that may be heavy beside a mixture of this mass, however light they seem."""
        return [x for x in self._poor_peaks() if x.log_mass > log_z - chain_clusters.UNDERRATED]

    def has_dropped_a_peak(self, known: Known) -> bool:
        """Where no Gaussian fits, masses swing by many nats, and refining can drop a heavy mode."""
        if not (self._is_large and (peaks := self.underrated_peaks(known.log_z))):
            return False
        return bool(chain_clusters.dropped(self.problem, self._chains, peaks, known))

    def unvisited_peaks(self) -> list[Peak]:
        """Poor ones that may be heavy. Chains from the prior can be too slow to reach them."""
        peaks = self._poor_peaks()
        return chain_clusters.unvisited(self.problem, self._chains, peaks) if peaks else []

    def leader(self, whole: Problem, rng: np.random.Generator) -> tuple[Gaussian, Points] | None:
        """The heaviest mode so far, and some draws around it, in the whole posterior."""
        chains = self._chains
        settled = chain_clusters.heaviest(whole, chains, self.scans.duals) if chains else None
        peaks = self.peaks.sound() if settled else self.peaks.heavy()
        if settled and not (peaks and peaks[0].log_mass > settled[0].log_mass):
            return settled[0].gaussian, settled[1]
        if not peaks:
            return None
        normals = rng.standard_normal((_PEAK_DRAWS, whole.dimension))
        return peaks[0].gaussian, whole.at(peaks[0].gaussian.color(normals))

    def has_lucky_scan(self) -> bool:
        """Whether a scan has reached a notable mode that may still be in doubt."""
        if self._is_large or not self.scans.reports:
            return bool(self.scans.reports) and self.scans.have_room
        scans = {int(scout) for report in self.scans.reports for scout in report.lenders}
        peaks = self.peaks.heavy()
        shares = normalized(np.array([peak.log_mass for peak in peaks])) if peaks else np.zeros(0)
        regions = [Region(share, [peak]) for share, peak in zip(shares, peaks, strict=True)]
        lucky = [x.share for x in regions if scans & x.hits.keys() and self.is_rare(x)]
        return self.peaks.has_room and sum(lucky) > NOTABLE_SHARE

    def read_in(self, problem: Problem) -> "ModeTable":
        """A new table of the same reports, in a folded or the whole problem."""
        other = ModeTable(problem, self.base, self._is_large)
        other._entries, other._max_hits = self._entries, self._max_hits
        other.has_fallen_back = self.has_fallen_back
        for entry in self._reports(Optima):
            other._fit_peaks(other._in_this_problem(entry))
        return other

    def for_one_chain(self, problem: Problem, has_product: bool) -> "ModeTable":
        """A table that knows the same peaks, and to which a chain may add without changing this."""
        other = ModeTable(problem, self.base, self._is_large)
        other._max_hits = self._max_hits
        # Otherwise a new peak would find no room, or seem too light beside a product's own.
        if self.peaks.has_room and not has_product:
            other.peaks = self.peaks.copy()
        return other

    def is_rare(self, region: Region) -> bool:
        """Whether finding it took luck. No one scout counts as enough hits to vouch for it."""
        return sum(min(region.hits[s], most) for s, most in enumerate(self._max_hits)) <= FEW_HITS

    def rare_share(self, regions: list[Region]) -> float:
        """The share of the mass whose finding took luck."""
        return sum(x.share for x in filter(self.is_rare, regions)) / sum(x.share for x in regions)

    def sources_in_doubt(self, regions: list[Region], known: Known) -> list[str]:
        """The kinds of scout whose lucky finds are worth confirming, for the heaviest first."""
        shares = (np.exp(min(x.log_mass - known.log_z, MAX_LOG_RATIO)) for x in self.late)
        regions = regions + [Region(s, [x]) for s, x in zip(shares, self.late, strict=True)]
        if self.rare_share(regions) < NOTABLE_SHARE:
            return []
        rare = sorted(filter(self.is_rare, regions), key=lambda region: -region.share)
        # Once the heavier ones are given up, those that together are not notable can be too.
        rest = np.cumsum([x.share for x in reversed(rare)])[::-1] / sum(x.share for x in regions)
        return [
            x.source for region in rare[: (rest >= NOTABLE_SHARE).sum()] for x in region.candidates
        ]

    def keeps_finding_optima(self, wanted: int, cutoff: float) -> bool:
        """Whether ascents were fewer than `wanted`, and many found a new optimum below `cutoff`."""
        ends = [x.report for x in self._reports(Optima) if not x.party.uses_fit]
        heights = np.concatenate(
            [[], *(np.where(x.has_converged, x.values, -np.inf) for x in ends)]
        )
        lower = np.sort(heights[np.isfinite(heights) & (heights < cutoff)])
        is_apart = np.diff(lower, prepend=-np.inf, append=np.inf) > _SAME_HEIGHT
        lone = (is_apart[:-1] & is_apart[1:]).sum()
        return len(heights) < wanted and bool(lone > _LONE_SHARE * len(heights))

    def visited(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the populations have been at any temperature, and whose each place is."""
        parts = [(x.report.history, x.owners[0]) for x in self._reports(Population)]
        places = np.vstack([np.empty((0, self.problem.dimension)), *(x for x, _ in parts)])
        return places, np.repeat([scout for _, scout in parts], [len(x) for x, _ in parts]).astype(
            int
        )

    def settled_chains(self) -> Points | None:
        """Rough draws from every mode that chains reached, if any were sent."""
        parts = [x.report.settled(np.arange(len(x.owners))) for x in self._reports(Chains)]
        return Points.joined(parts) if parts else None

    def lost_peaks(self, rng: np.random.Generator, known: Known) -> list[Candidate]:
        """Those with notable mass that a fit no longer covers."""

        def is_lost(peak: Peak) -> bool:
            if known.excess(peak.gaussian.mean[None], peak.height) <= 3 * MARGIN:
                return False
            # The very top of a mode with heavy tails is above any Gaussian that spans them.
            normals = rng.standard_normal((_PEAK_DRAWS, self.problem.dimension))
            draws = self.problem.at(peak.gaussian.color(normals))
            return bool(np.median(known.excess(*draws[:2])) > 2 * MARGIN)

        cutoff = known.log_z + np.log(NOTABLE_SHARE)
        return [peak for peak in self.peaks.sound() if peak.log_mass > cutoff and is_lost(peak)]

    def sightings(self) -> tuple[np.ndarray, np.ndarray]:
        """Where ascents, walkers and chains ended, and whose each was."""
        ends = [(x.report.positions, x.owners) for x in self._entries if not x.party.uses_fit]
        # To a block, each round of a scan is a search of its own.
        ends += [(x, np.full(len(x), MAX_SCOUTS + i)) for i, x in enumerate(self.scans.rounds)]
        positions, owners = map(np.concatenate, zip(*ends, strict=True))
        return positions, owners
