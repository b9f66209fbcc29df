"""Look for every mode, with independent scouts whose finds are pooled.

A scout is a block of climbs or an annealed population, with its own random stream. Climbing alone
fails on rings, steps and funnels; annealing alone loses light and narrow modes.
"""

import copy
from collections.abc import Callable

import numpy as np

from numpyro_sfs.fit import mixtures
from numpyro_sfs.fit.anneal import Annealed, Effort, anneal
from numpyro_sfs.fit.climb import climb
from numpyro_sfs.fit.finds import add_camps, pool_finds
from numpyro_sfs.fit.folding import FoldedProblem, fold_annealed, fold_records, fold_summits
from numpyro_sfs.fit.grope import OVERDRAFT, grope
from numpyro_sfs.fit.leads import MAX_FLANK_DIMENSION
from numpyro_sfs.fit.peaks import RIDGE_EFFICIENCY, Ascents, Find, Peak, Peaks
from numpyro_sfs.fit.problem import CHEAP, Points, Problem
from numpyro_sfs.fit.refine import Refiner
from numpyro_sfs.fit.roam import arrived, camps, roam
from numpyro_sfs.fit.rounding import restart_if_rough
from numpyro_sfs.fit.sift import sift, usual_evaluations
from numpyro_sfs.fit.stages import optional
from numpyro_sfs.fit.starts import SCREENED_PER_CLIMB, Starts, steepest
from numpyro_sfs.fit.tally import count_regions
from numpyro_sfs.mixture.reference import Reference

# A stored fit has one bit of a signed integer for each scout.
MAX_SCOUTS = 31
# The least that are sent. A basin of a thousandth of the prior then gets a climb or two, and more
# by screening; and four populations seldom all lose a mode.
_CLIMBING_SCOUTS, _ANNEALING_SCOUTS = 8, 4
# Within a small budget, enough that one may lose a mode and others still vouch for it.
_FEWEST_CLIMBING_SCOUTS = 4
# Scouts of chains, where peaks are of little use, and the fewest chains in each.
_ROAMING_SCOUTS, _MIN_CHAINS = 4, 8
# This share of the chains start as NUTS does, however low that is. The highest starts lie in a
# funnel's neck, and a chain gets into one far sooner than out of it.
_SHARE_AS_NUTS, _NUTS_RADIUS = 0.25, 2.0
# Fewer walkers cannot fit a mixture, and fewer climbs would not have each kind of start.
_MIN_WALKERS, _MIN_CLIMBS = 256, 32
# At about this share of the usual search, scouts have those sizes.
_SMALLEST_SHARE = 0.25
# A search that was made smaller goes on while more than this share of its climbs each end on a
# lower optimum of their own, in heights this many nats apart: then more such are still unseen.
_LONE_SHARE, _SAME_HEIGHT = 0.1, 0.05
# A scout holds this many coordinates for each warm-up iteration, to keep its algebra quick.
_COORDINATES_PER_ITERATION = 32
# Sifting scouts are sized for this `num_warmup`. Past this dimension their covariances would take
# as many points as annealing does.
_USUAL_WARMUP, MAX_SIFTED_DIMENSION = 1000, 32
# The fewest among whom one may lose a mode, and two still vouch for it.
_SIFTING_SCOUTS = 3

# A spike of a hundredth of a mode's width is hit by some of this many of its draws, in up to three
# dimensions. In more, only a spike that is hardly one could be.
_COMBED_PER_WALKER, _MAX_COMBED_DIMENSION = 128, 4
# Without gradients, climbs get this share of the evaluations that the fit has taken so far.
_GROPING_SHARE = 0.25

# When climbing has fitted the target well, annealing only looks for what gradients cannot see.
_INSURANCE = Effort(
    max_rounds=20, max_clusters=8, moves=0.3, max_evaluations=2, kept_share=0.3, thins_out=True
)
_ASSISTING = Effort(max_rounds=100, max_clusters=16, moves=0.7, max_evaluations=6, kept_share=0.4)
# A Gaussian on a long, thin arc can have up to this efficiency, and still miss most of the arc.
# Scouts that only insure then differ in log Z by more than this, and others are sent to assist.
_DOUBTFUL_EFFICIENCY, _DISCORD = 0.5, 1.0
_ALONE = Effort(300, max_clusters=64, moves=1.5, max_evaluations=24, kept_share=0.5, final_rounds=4)
# In few dimensions rounds are cheap, and small rises let clusters follow a mode that drifts, as
# one against a bound does.
_GENTLE, _MAX_GENTLE_DIMENSION = _ALONE._replace(kept_share=0.85), 5


def blind_effort(dimension: int) -> Effort:
    """How hard annealing works when it is the only search."""
    return _GENTLE if dimension <= _MAX_GENTLE_DIMENSION else _ALONE


class Search:
    """Sends scouts, and keeps what they bring back."""

    def __init__(
        self, problem: Problem, rng: np.random.Generator, starts: Starts, num_warmup: int
    ) -> None:
        self._problem, self._starts, self._streams = problem, starts, rng.spawn(MAX_SCOUTS)
        self._effort, self._wanted_climbs = (
            num_warmup / _USUAL_WARMUP,
            _CLIMBING_SCOUTS * min(num_warmup, _USUAL_WARMUP) // 4,
        )
        num_warmup = int(num_warmup * problem.search_share)
        affordable = num_warmup * _COORDINATES_PER_ITERATION // problem.dimension
        self._num_climbs = max(min(num_warmup // 4, affordable), _MIN_CLIMBS)
        self._num_walkers = max(min(num_warmup, affordable), _MIN_WALKERS)
        # Where annealed walkers have been, and whose they were.
        self._history, self._historians = np.empty((0, problem.dimension)), np.empty(0, int)
        # What the scouts of the first round brought back from the whole posterior.
        self._ascents: list[Ascents] = []
        self._annealed: dict[int, Annealed] = {}
        self._roamed: tuple[list[Points], np.ndarray] | None = None
        self._fitted = problem  # which is one copy, once the search is folded
        self.peaks = Peaks(problem, starts.base)
        self.num_camps = 0
        self.inherited: list[Peak] = []  # from a folded search that was given up
        self.is_cut = False  # by a cap on the evaluations
        self.num_scouts = 0
        self.walkers: list[Points] = []  # of the annealing scouts that reached the target
        self.unfinished = False  # annealing fell short, and the peaks do not make up for it

    def _enlist(self, count: int) -> range:
        self.num_scouts += count
        return range(self.num_scouts - count, self.num_scouts)

    def _fewer(self, usual: int, fewest: int) -> int:
        """Scouts shrink with the budget, and once they are at their smallest they become fewer."""
        return int(np.clip(usual * self._problem.search_share / _SMALLEST_SHARE, fewest, usual))

    def _starts_for(self, scout: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Mostly plain starts; some screened, and some where annealed walkers have been.

        Also returns who gets the credit for each. Every scout could inherit one walker's luck.
        """
        rng, few = self._streams[scout], 3 * size // 16
        # The steepest points are the wildest.
        each = 1 if self._starts.avoids_wild_points else SCREENED_PER_CLIMB
        candidates = self._starts.draw_many(rng, each * size)
        screened = steepest(self._problem, candidates, self._starts.base.sd, few)
        rows = rng.choice(len(self._history), few if len(self._history) else 0)
        plain = self._starts.draw(rng, size - few - len(rows))
        scouts = np.append(np.full(size - len(rows), scout), self._historians[rows])
        return np.concatenate([plain, screened, self._history[rows]]), scouts

    def _climb(self, count: int, size: int, known: Points | None = None) -> list[Peak]:
        """Send scouts side by side, which costs less than one after another."""
        each = [self._starts_for(scout, size) for scout in self._enlist(count)]
        starts, scouts = map(np.concatenate, zip(*each, strict=True))
        if known is not None:
            starts[1] = known.positions[0]
        return self._climb_from(starts, scouts, count)

    def _climb_from(
        self, starts: np.ndarray, scouts: np.ndarray, count: int, vouches: bool = True
    ) -> list[Peak]:
        """Returns the new peaks."""
        self._problem.report("climbing", self.num_scouts / MAX_SCOUTS)
        summits = climb(self._problem, starts, self._starts.base.sd, self.peaks.arrived)
        self._ascents = [*self._ascents, Ascents(summits, scouts, count, vouches)]
        return self._collect(self._ascents[-1])

    def _collect(self, ascents: Ascents) -> list[Peak]:
        rng, num_known = self._streams[ascents.scouts[0]], len(self.peaks.probed)
        summits = fold_summits(self._fitted, rng, ascents.summits)
        self.peaks.collect(rng, ascents._replace(summits=summits))
        return self.peaks.probed[num_known:]

    def _anneal(self, known: Points, effort: Effort, size: int) -> None:
        problem, base = self._problem, self._starts.base
        # Later scouts work harder, so they come first, and earlier ones add what they lack.
        self._annealed = {
            scout: anneal(problem, self._streams[scout], base, known, size, effort)
            for scout in self._enlist(
                self._fewer(_ANNEALING_SCOUTS, 1 + (effort is not _INSURANCE))
            )
        } | self._annealed
        self._history = np.concatenate([result.history for result in self._annealed.values()])
        sizes = [len(result.history) for result in self._annealed.values()]
        self._historians = np.repeat(list(self._annealed), sizes)

    def _is_in_doubt(self) -> bool:
        """Whether neither the peaks nor the annealing scouts seem to know the whole mass."""
        log_zs = [result.log_z for result in self._annealed.values() if result.finished]
        disagree = bool(log_zs) and max(log_zs) - min(log_zs) > _DISCORD
        return disagree and self.peaks.efficiency < _DOUBTFUL_EFFICIENCY

    def _sift(self, known: Points) -> None:
        problem, base = self._problem, self._starts.base
        usual = _SIFTING_SCOUTS * usual_evaluations(problem.dimension)
        effort = min(self._effort, problem.max_evaluations / usual)
        self.is_cut, can_sift = effort < self._effort, problem.dimension <= MAX_SIFTED_DIMENSION
        while self.num_scouts < _SIFTING_SCOUTS and not (self._annealed and problem.is_spent):
            (scout,) = self._enlist(1)
            rng = self._streams[scout]
            if (found := sift(problem, rng, base, effort) if can_sift else None) is None:
                size = max(int(2 * self._num_walkers * effort / self._effort), _MIN_WALKERS)
                found = anneal(problem, rng, base, known, size, blind_effort(problem.dimension))
                can_sift = False
            self._annealed[scout] = found
            problem.num_modes = max(problem.num_modes, count_regions(found.mixture, found.walkers))

    def _roam(self, known: Points) -> None:
        scouts, size = self._enlist(_ROAMING_SCOUTS), max(self._num_climbs // 8, _MIN_CHAINS)
        rng = self._streams[scouts[0]]
        count, d = len(scouts) * size, self._problem.dimension
        as_nuts = rng.uniform(-_NUTS_RADIUS, _NUTS_RADIUS, (int(_SHARE_AS_NUTS * count), d))
        tried = self._problem.at(np.concatenate([as_nuts, self._starts.draw(rng, 2 * count)]))
        tried = Points.joined([tried, known.take([0])])
        # From the worse half of the other starts, a chain would not arrive in time.
        heights = np.where(np.arange(tried.size) < len(as_nuts), np.inf, tried.values)
        heights[~np.isfinite(tried.values + tried.scores.sum(axis=1))] = -np.inf
        best = rng.permutation(np.argsort(-heights)[:count])
        records = roam(self._problem, rng, tried.take(best), self._starts.base.sd)
        self._roamed = records, np.repeat(scouts, size)

    def _pooled(self) -> list[Find]:
        """The finds of all the scouts so far."""
        if self._roamed is not None and not self._annealed:
            records, scouts = self._roamed
            found = camps(fold_records(self._fitted, self._streams[scouts[0]], records))
            sound: list[Find] = [p for p in self.peaks.heavy() if p.efficiency > RIDGE_EFFICIENCY]
            (finds, self.walkers), self.num_camps = add_camps(sound, found, scouts), len(found)
            return finds
        annealed = {
            scout: fold_annealed(self._fitted, self._streams[scout], result)
            for scout, result in self._annealed.items()
        }
        finished = {scout: result for scout, result in annealed.items() if result.finished}
        self.walkers = [result.walkers for result in finished.values()]
        self.unfinished = 2 * len(finished) < len(annealed) and not self.peaks.fit_well
        return pool_finds(self.peaks.heavy(), finished if self.peaks.fit_well else annealed)

    def first_round(self, known: Points) -> list[Find]:
        """Send the scouts that every run gets. At `known` the density is finite."""
        problem, size = self._problem, self._num_climbs

        def send(scout: Callable[..., object], *arguments: object) -> None:
            if problem.is_spent and self.num_scouts:
                self.is_cut = True
                return
            with optional(problem, "a scout"):
                scout(*arguments)

        others = self._fewer(_CLIMBING_SCOUTS, _FEWEST_CLIMBING_SCOUTS) - 1
        if problem.is_thrifty:
            send(self._sift, known)
        elif not problem.has_gradient:
            send(self._anneal, known, blind_effort(problem.dimension), 2 * self._num_walkers)
        elif not problem.is_large:
            send(self._climb, 1, size, known)
            restart_if_rough(problem, self._starts.base)
            effort = _INSURANCE if self.peaks.fit_well else _ASSISTING
            send(self._anneal, known, effort, self._num_walkers)
            send(self._climb, others, size)
            if effort is _INSURANCE and self._is_in_doubt():
                send(self._anneal, known, _ASSISTING, self._num_walkers)
        else:
            few = max(size // 8, _MIN_CLIMBS // 2)
            send(self._climb, 1, 2 * few, known)
            restart_if_rough(problem, self._starts.base)
            # Climbs that end on no usable peak take hundreds of steps each, and tell little.
            send(self._climb, others, size if self.peaks.fit_well else few)
            # Chains are always sent: even a peak that fits well may be a funnel's neck.
            send(self._roam, known)
            if finds := self._pooled():
                return finds
            send(self._anneal, known, _ASSISTING, self._num_walkers)
        return self._pooled()

    def is_too_short(self, floor: float) -> bool:
        """Whether it was made smaller than usual, and keeps finding new optima below `floor`."""
        if not self._problem.is_dear or self._problem.is_large or not self._ascents:
            return False
        ends = [x.summits for x in self._ascents if x.vouches]
        heights = np.concatenate([np.where(x.is_optimum, x.values, -np.inf) for x in ends])
        lower = np.sort(heights[np.isfinite(heights) & (heights < floor)])
        is_apart = np.diff(lower, prepend=-np.inf, append=np.inf) > _SAME_HEIGHT
        lone = (is_apart[:-1] & is_apart[1:]).sum()
        return len(heights) < self._wanted_climbs and bool(lone > _LONE_SHARE * len(heights))

    def settled_chains(self) -> Points | None:
        """Rough draws from every mode that roaming chains reached, if they were relied on."""
        if self._roamed is None or self._annealed:
            return None
        records, scouts = self._roamed
        return arrived(records, list(range(len(scouts))))

    def sightings(self) -> tuple[np.ndarray, np.ndarray]:
        """Where climbs, walkers and chains ended, and whose each was."""
        parts = [(x.summits.positions, x.scouts) for x in self._ascents if x.vouches]
        for scout, result in self._annealed.items():
            parts.append((result.walkers.positions, np.full(result.walkers.size, scout)))
        if self._roamed is not None:
            records, scouts = self._roamed
            parts += [(record.positions, scouts) for record in records]
        positions, scouts = map(np.concatenate, zip(*parts, strict=True))
        return positions, scouts

    def folded(self, problem: FoldedProblem) -> tuple["Search", list[Find]]:
        """The same search, and its finds, in one copy of the posterior."""
        other = copy.copy(self)
        other._fitted, other.peaks = problem, Peaks(problem, self._starts.base)
        for ascents in self._ascents:
            other._collect(ascents)
        return other, other._pooled()

    def inherit(self, folded: "Search") -> None:
        """Take over what the later scouts of a folded search have found."""
        for ascents in folded._ascents[len(self._ascents) :]:
            self.inherited = self.inherited + self._collect(ascents)
        self._ascents, self.num_scouts = folded._ascents, folded.num_scouts

    @property
    def can_go_on(self) -> bool:
        """Whether another scout can be sent, and could be of use."""
        has_means = self._problem.has_gradient and not self._problem.is_overdrawn
        return has_means and self.num_scouts < MAX_SCOUTS and self.peaks.has_room

    def one_more(self) -> list[Peak]:
        """The new peaks of one more scout. It is larger, as modes have proved hard to find."""
        return self._climb(1, 2 * self._num_climbs)

    def comb(self, mixture: Reference) -> list[Peak]:
        """The new peaks of two scouts that look for spikes on the modes that are known.

        They start on those modes, so they vouch for none, and count only if they find another.
        """
        has_two_left = self.can_go_on and self.num_scouts + 2 <= MAX_SCOUTS
        is_worthwhile = (
            self._problem.dimension <= _MAX_COMBED_DIMENSION and not self._problem.is_dear
        )
        if not (has_two_left and is_worthwhile):
            return []
        scouts, unit = range(self.num_scouts, self.num_scouts + 2), self._starts.base.sd
        # Few spikes are found for these evaluations, so a dearer model gets fewer.
        size = int(_COMBED_PER_WALKER * self._num_walkers * min(1, CHEAP / self._problem.cost))
        drawn = (
            mixtures.draw(self._streams[s], mixture, max(size, _MIN_WALKERS), True) for s in scouts
        )
        starts = [steepest(self._problem, candidates, unit, _MIN_CLIMBS) for candidates in drawn]
        owners = np.repeat(scouts, _MIN_CLIMBS)
        peaks = self._climb_from(np.concatenate(starts), owners, len(scouts), vouches=False)
        if set(peaks) & set(self.peaks.heavy()):
            self._enlist(len(scouts))
        return peaks

    def grope(self, refiner: Refiner) -> list[Peak]:
        """The new peaks of two scouts that climb without gradients. Only then are they counted."""
        problem, scouts = self._fitted, range(self.num_scouts, self.num_scouts + 2)
        # In few dimensions, sifting has followed leads.
        if problem.is_thrifty and problem.dimension <= MAX_FLANK_DIMENSION:
            return []
        budget = _GROPING_SHARE * problem.evaluations
        if problem.evaluations + OVERDRAFT * budget > problem.max_evaluations:
            self.is_cut = True
            return []
        problem.report("climbing", 1.0)
        rng = self._streams[scouts[0]]
        peaks, unweighed = grope(problem, rng, self._starts, refiner, scouts, budget)
        self.unfinished |= unweighed
        if peaks:
            self._enlist(len(scouts))
        return peaks
