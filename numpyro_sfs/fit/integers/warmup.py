"""Walkers leave the prior, are grouped by where they settle, and then jump between the groups.

Each walk is followed by a new fit of the tables, which makes the next one better. A plan can be
made after any stage, so one that fails or runs out of calls costs only its own work. Read from
`fit_integers` at the bottom upward.
"""

import contextlib
import math

import numpy as np

from numpyro_sfs.core.space import is_possible, largest_whole, ruled_out
from numpyro_sfs.fit.integers.effort import slowest_lag, sweep_range, sweeps_wanted
from numpyro_sfs.fit.integers.planning import idle_jump, reference_of
from numpyro_sfs.fit.integers.plates import find_plates
from numpyro_sfs.fit.integers.problem import IntegerProblem, OutOfCallsError
from numpyro_sfs.fit.integers.scout import FitOfReals, real_modes
from numpyro_sfs.fit.integers.tabulate import tabulate
from numpyro_sfs.fit.integers.walkers import Walkers
from numpyro_sfs.fit.numerics.bridge import bennett
from numpyro_sfs.fit.numerics.weights import normalized
from numpyro_sfs.fit.plan import MIN_JUMP_RATE, Forecast, Picks, is_carried, nuts_beside
from numpyro_sfs.fit.problem import Points
from numpyro_sfs.fit.recipe import Recipe
from numpyro_sfs.fit.regimes import LeftOut
from numpyro_sfs.fit.request import Request
from numpyro_sfs.fit.result import Coverage, Fit, seems_improper
from numpyro_sfs.fit.rounding import ROUGH, noise_at, share_at_the_limits, unbounded
from numpyro_sfs.fit.search.candidates import FEW_HITS
from numpyro_sfs.fit.search.known import NOTABLE_SHARE
from numpyro_sfs.fit.search.starts import filled_in
from numpyro_sfs.fit.stages import NoMassError, optional
from numpyro_sfs.moves.integers.jump_and_sweep import JumpAndSweep
from numpyro_sfs.moves.integers.walks import NUM_STOPS
from numpyro_sfs.moves.nuts import Nuts
from numpyro_sfs.moves.plan import Plan
from numpyro_sfs.separation.chains import group_walkers

# Walks from the prior: at least, and at most if the density still rises; and sweeps in the first.
_DESCENTS, _FIRST_SWEEPS = (3, 12), 2
# A scout's finds, and likewise an earlier run's draws, replace so many of the walkers.
_REPLACED_SHARE = 1 / 4
# Walks with jumps, and one more if the components have to be weighed. The last so many are pooled.
_FREE_WALKS, _POOLED_WALKS = 3, 3
# A group is dropped if its rough mass is less by this many nats, and this many for each coordinate.
_HOPELESS, _HOPELESS_PER_COORDINATE = 15.0, 0.05
# A component is fitted anew from this many points. This share of the weight is spread evenly.
_MIN_POINTS, _EVENNESS = 96, 0.1
# A draw jumps up to this often: before every sweep, or with one component before so many.
_MAX_JUMPS, _SWEEPS_PER_JUMP = 8, 3
# One slow walker earns more sweeps, but only a whole coordinate with this sd earns a warning.
_NOTABLE_SD = 0.25
# What the search of the real coordinates leaves out of these, the whole fit leaves out.
_OF_THE_REALS = LeftOut.SPIKES | LeftOut.FULL_SIZE
# No rounding cancels below this size of a real and of a whole coordinate: see `rounding.py`.
_LARGE_REAL, _LARGE_WHOLE = 6.0, 1e4


def _switch_rate(labels: np.ndarray, shares: np.ndarray) -> float:
    """How often the walkers changed component, beside independent draws. One if they need not."""
    is_notable = (shares > NOTABLE_SHARE) & (shares < 1 - NOTABLE_SHARE)
    inside = labels[..., None] == np.flatnonzero(is_notable)
    due = 2 * (shares * (1 - shares))[is_notable]
    return float(np.min((inside[:, 1:] != inside[:, :-1]).mean(axis=(0, 1)) / due, initial=1))


def _rough_log_mass(paths: np.ndarray, values: np.ndarray, is_whole: np.ndarray) -> float:
    """Up to a constant, and as if the coordinates were independent."""
    sds = paths.std(axis=(0, 1))
    return float(values.mean() + np.log(sds + 0.25 * is_whole + 1e-30).sum())


class _Stages:
    """What is known so far."""

    def __init__(
        self, problem: IntegerProblem, rng: np.random.Generator, recipe: Recipe, request: Request
    ) -> None:
        self._problem, self._rng, self._recipe, self._request = problem, rng, recipe, request
        prior = filled_in(problem.prior_draws, problem.beta, rng).astype(float)
        # A vague prior can draw more than the model's floats can square.
        prior = np.clip(prior, *np.array([-1, 1]) * np.finfo(np.float32).max ** 0.25)
        prior[0] = np.where(np.isfinite(problem.guess), problem.guess, prior[0])
        self._prior, count = problem.allowed(prior), recipe.num_walkers
        tables = tabulate(problem.grid, rng, self._prior, np.nan * prior, None)
        self._walkers = Walkers(
            problem, rng, np.resize(self._prior, (count, problem.dimension)), tables
        )
        # For each walker, the starts that led to its group. The last columns stand for the scout.
        self._hits = np.eye(count, count + FEW_HITS + 1, dtype=bool)
        self._scouted: Fit | None = None
        self._has_arrived = self._is_crowded = False
        self._shares, self._is_rare = np.ones(1), np.zeros(1, bool)  # of each component
        self._num_sweeps, self._switch_rate = _FIRST_SWEEPS, 1.0
        self._lags = np.zeros(2)  # over one sweep: of any coordinate, and of a whole one

    @property
    def _highest_first(self) -> np.ndarray:
        return np.argsort(-self._walkers.values[:, -1])

    @property
    def _weights(self) -> np.ndarray:
        return (1 - _EVENNESS) * self._shares + _EVENNESS / len(self._shares)

    def _is_rounding(self, positions: np.ndarray) -> np.ndarray:
        problem, large = self._problem, np.where(self._problem.is_whole, _LARGE_WHOLE, _LARGE_REAL)
        has_noise = self._scouted is not None and self._scouted.plan.ceiling is not None
        suspects = (has_noise | (np.abs(positions) > large).any(axis=1)) & (not problem.is_costly)
        if suspects.any():
            suspects[suspects] = noise_at(problem, positions[suspects]) > ROUGH
        return suspects

    def _descend(self, fewest: int) -> bool:
        """Walk until the density stops rising. Returns whether it has."""
        walkers, spacing, (patience, most) = self._walkers, _FIRST_SWEEPS, _DESCENTS
        for walk in range(most):
            self._problem.show_progress("walking from the prior", walk / most)
            walkers.walk(spacing)
            early, late = (x.mean(axis=1) for x in np.split(walkers.values, 2, axis=1))
            counts = is_possible(walkers.values)
            if counts[:, -1].mean() > 0.5 or (counts.any() and walk >= patience):
                counts[:, : NUM_STOPS // 2] = False
                walkers.refit(counts)
                rises = (late - early)[counts.any(axis=1)]
                # Walkers that have arrived rise as often as they fall.
                if (rises > 0).mean() < 0.5 + 1.25 / math.sqrt(len(rises)) and walk + 1 >= fewest:
                    return True
            if walk + 1 >= patience:
                spacing = min(2 * spacing, sweep_range(self._problem, walkers.effort)[1])
        if not is_possible(walkers.values[:, -1]).any():
            raise NoMassError
        return False

    def find_plates(self) -> None:
        """Among draws of the prior at first, and later among the highest walkers."""
        problem, walkers = self._problem, self._walkers

        points = (
            walkers.paths[self._highest_first, -1] if walkers.paths.shape[1] > 1 else self._prior
        )
        walkers.plates = find_plates(problem.grid, problem.terms, points) or walkers.plates

    def leave_the_prior(self) -> None:
        """The first walks."""
        self._has_arrived = self._descend(_DESCENTS[0])

    def search_the_reals(self, fit_reals: FitOfReals) -> np.ndarray:
        """Returns the modes that it found. Any bounds against rounding hold from now on."""
        problem, ends = self._problem, self._walkers.paths[self._highest_first, -1]
        is_wanted = self._request.num_warmup and not problem.is_whole.all()
        if not is_wanted or self._recipe.leaves_out(LeftOut.REAL_MODES):
            return ends[:0]
        problem.show_progress("searching the real coordinates", 0.0)
        found, self._scouted = real_modes(
            problem, self._rng, fit_reals, ends, self._request.num_warmup
        )
        if self._scouted is not None and self._scouted.plan.bounds is not None:
            problem.bounds = unbounded(problem.dimension)
            problem.bounds[:, ~problem.is_whole] = self._scouted.plan.bounds
        return found

    def take_in(self, found: np.ndarray) -> None:
        """Start the lowest walkers anew, at the scout's finds and at an earlier run's draws."""
        problem, walkers = self._problem, self._walkers
        offered = found[:0] if problem.offered is None else problem.offered.astype(float)
        offered = problem.allowed(offered[np.isfinite(offered).all(axis=1)])
        count, lowest = len(walkers.paths), self._highest_first[::-1]
        found, offered = (x[: math.ceil(_REPLACED_SHARE * count)] for x in (found, offered))
        if not len(found) + len(offered):
            return
        walkers.refit(is_possible(walkers.values))
        of_found, of_offered, _ = np.split(lowest, np.cumsum([len(found), len(offered)]))
        if problem.bounds is not None:
            ends = walkers.paths[:, -1]
            of_found = np.r_[
                of_found, np.flatnonzero((ends != ends.clip(*problem.bounds)).any(axis=1))
            ]
        # The scout has its own account of luck. An earlier run vouches for nothing.
        walkers.paths[of_found, -1] = np.resize(found, (len(of_found), problem.dimension))
        walkers.paths[of_offered, -1] = offered
        self._hits[of_found, count:], self._hits[of_offered] = True, False
        self._descend(1)

    def _regroup(self) -> bool:
        """Share the walkers evenly among the groups. Returns whether some had to be dropped."""
        walkers, is_whole, room = self._walkers, self._problem.is_whole, self._problem.sizes[-1]
        is_sound = is_possible(walkers.values[:, 0])
        is_sound = is_sound if is_sound.any() else is_possible(walkers.values[:, -1])
        is_smooth = is_sound & ~self._is_rounding(walkers.paths[:, -1])
        sound = np.flatnonzero(is_smooth if is_smooth.any() else is_sound)
        groups = [sound[own] for own in group_walkers(walkers.paths[sound], is_whole)]
        masses = np.array(
            [_rough_log_mass(walkers.paths[x], walkers.values[x], is_whole) for x in groups]
        )
        margin, order = _HOPELESS + _HOPELESS_PER_COORDINATE * len(is_whole), np.argsort(-masses)
        kept = [groups[i] for i in order[:room] if masses[i] >= masses.max() - margin]
        labels = np.sort(np.arange(len(self._hits)) % len(kept))
        rows = [np.resize(group, (labels == i).sum()) for i, group in enumerate(kept)]
        walkers.keep(np.concatenate(rows), labels)
        hits = np.stack([self._hits[own].any(axis=0) for own in kept])
        self._hits, self._is_rare = hits[labels], hits.sum(axis=1) <= FEW_HITS
        self._shares = np.full(len(kept), 1 / len(kept))
        walkers.refit()
        return bool(normalized(masses)[order[room:]].sum() > NOTABLE_SHARE)

    def group(self) -> None:
        """Give each place where walkers have settled a component."""
        if self._walkers.paths.shape[1] == 1 or not is_possible(self._walkers.values).any():
            return
        self._is_crowded = self._regroup()
        # A slow coordinate sets single walkers apart. Several in each group soon undo that.
        if len(self._shares) > 1:
            self._walkers.walk(_FIRST_SWEEPS)
            self._walkers.refit()
            self._walkers.walk(_FIRST_SWEEPS)
            self._regroup()

    def fit_the_tables(self) -> None:
        """With jumps, which weigh the components; and learn how many sweeps a draw needs."""
        problem, walkers, spacing = self._problem, self._walkers, _FIRST_SWEEPS
        for walk in range(num_walks := _FREE_WALKS + (len(self._shares) > 1)):
            problem.show_progress("fitting the tables", walk / num_walks)
            earlier = walkers.paths, walkers.labels
            walkers.walk(spacing, self._weights)
            lag, latest = slowest_lag(walkers.paths, problem.is_whole), walkers.labels
            judged = (walkers.paths, problem.is_whole), (walkers.paths[..., problem.is_whole], True)
            self._lags = np.array([slowest_lag(x, y, _NOTABLE_SD) for x, y in judged]) ** (
                1 / spacing
            )
            if walk >= num_walks - _POOLED_WALKS + 1:
                walkers.remember(*earlier)
            walkers.refit(fewest=_MIN_POINTS)
            self._shares = (
                np.bincount(walkers.labels.ravel(), minlength=len(self._shares))
                / walkers.labels.size
            )
            self._num_sweeps = int(
                np.clip(sweeps_wanted(lag, spacing), *sweep_range(problem, walkers.effort))
            )
            self._switch_rate = _switch_rate(latest, self._shares)
            spacing = math.ceil(self._num_sweeps / 3)

    def _plan(self) -> Plan:
        problem, walkers, weights = self._problem, self._walkers, self._weights
        tuned = [
            x._replace(step_size=y)
            for x, y in zip(walkers.components, walkers.step_sizes, strict=True)
        ]
        picks = math.ceil(self._num_sweeps / (1 if len(weights) > 1 else _SWEEPS_PER_JUMP))
        picks = min(picks, _MAX_JUMPS)
        sweeps = self._request.num_steps or math.ceil(self._num_sweeps / picks)
        jump = idle_jump(problem, self._request, tuned, weights, walkers.plates)
        jump = jump.replace(effort=walkers.effort, num_picks=picks, num_sweeps=sweeps)
        # A component that the walkers have all left is given the place of them all.
        members = (walkers.labels == i for i in range(len(weights)))
        groups = [walkers.paths[x | ~x.any()] for x in members]
        reference, (fresh, kept) = (
            reference_of(groups, weights, problem.beta),
            ruled_out(walkers.log_ratios),
        )
        log_z = float(np.nan_to_num(bennett(fresh, kept)[0]))
        chances = Picks.of(self._rng, kept - log_z, fresh - log_z).chances(
            jump.num_particles, picks
        )
        plan = Plan(reference, (jump,), log_z)
        if problem.is_whole.all() or is_carried(chances):  # a sweep has a short trajectory
            return plan
        return plan.adding(
            *nuts_beside(problem, self._rng, reference, np.arange(len(weights)), chances)
        )

    def _grainy_share(self, draws: Points) -> float:
        problem = self._problem
        # A count ends where floats stop being exact, and any mass beyond that is cut off.
        largest = np.abs(draws.positions[:, problem.is_whole]).max(axis=1)
        is_grainy = largest > largest_whole(problem.prior_draws.dtype) / 2
        return max(
            (is_grainy | self._is_rounding(draws.positions)).mean(),
            share_at_the_limits(problem, draws, np.full(draws.size, 1 / draws.size)),
            self._scouted.forecast.grainy_share if self._scouted else 0.0,
        )

    def result(self) -> Fit:
        """From whatever the stages have learned."""
        problem, draws = self._problem, self._problem.at(self._walkers.paths[:, -1])
        if not (draws := draws.take(is_possible(draws.values))).size:
            raise NoMassError
        plan, rate = self._plan(), self._switch_rate
        jump = plan.jump
        assert isinstance(jump, JumpAndSweep)
        # The walkers foretell nothing of NUTS, but that moves only the real coordinates.
        lag = self._lags[1 if plan.find(Nuts) else 0] ** (jump.num_picks * jump.num_sweeps)
        forecast = Forecast(lag, rate, 0.0, self._grainy_share(draws), rate < MIN_JUMP_RATE)
        scouted = self._scouted.coverage if self._scouted else Coverage()
        coverage = scouted._replace(
            rare_mass=max(float(self._shares[self._is_rare].sum()), scouted.rare_mass),
            crowded=self._is_crowded or scouted.crowded,
            unfinished=not self._has_arrived or scouted.unfinished,
            skipped=not self._request.num_warmup,
            improper=seems_improper(problem, draws),
        )
        recipe = self._recipe
        if self._scouted and self._scouted.recipe:
            recipe = recipe.without(self._scouted.recipe.left_out & _OF_THE_REALS)
        nobody: list[set[int]] = [set()] * len(self._shares)
        return Fit(plan, forecast, draws, self._shares, nobody, 0, coverage, recipe=recipe)


def fit_integers(
    problem: IntegerProblem,
    rng: np.random.Generator,
    recipe: Recipe,
    request: Request,
    fit_reals: FitOfReals,
) -> Fit:
    """Raises `NoMassError` if no walker reaches a point that the model allows."""
    stages = _Stages(problem, rng, recipe, request)
    for name, stage, finds_modes in (
        ("the plates", stages.find_plates, False),
        ("the walks from the prior", stages.leave_the_prior, True),
        ("other starts", lambda: stages.take_in(stages.search_the_reals(fit_reals)), True),
        ("the plates", stages.find_plates, False),
        ("the grouping of the walkers", stages.group, True),
        ("the fit of the tables", stages.fit_the_tables, True),
    ):
        with optional(problem, name, finds_modes), contextlib.suppress(OutOfCallsError):
            stage()
    return stages.result()


def from_the_guess(problem: IntegerProblem, rng: np.random.Generator, fit: Fit) -> Points:
    """Where walkers from a chain's own guess get to, as far as that is as high as the fit's draws.

    A chain that starts in a mode which the tables lack stays there, and so differs from the others.
    """
    jump, draws = fit.plan.jump, fit.draws.positions
    assert isinstance(jump, JumpAndSweep) and fit.recipe is not None
    starts = np.resize(draws, (fit.recipe.num_walkers, problem.dimension))
    starts = problem.allowed(np.where(np.isfinite(problem.guess), problem.guess, starts))
    walkers = Walkers(problem, rng, starts, jump.tables.component(0))
    with contextlib.suppress(OutOfCallsError):
        walkers.walk(_FIRST_SWEEPS)
    ends = problem.at(walkers.paths[:, -1])
    return ends.take(ends.values >= fit.draws.values.min())
