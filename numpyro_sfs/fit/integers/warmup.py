"""Walkers leave the prior, are grouped by where they settle, and then jump between the groups.

Each walk is followed by a new fit of the tables, which makes the next one better. Read from
`fit_integers` at the bottom upward.
"""

import math

import numpy as np

from numpyro_sfs.core.space import IMPOSSIBLE, ruled_out
from numpyro_sfs.fit.integers.clusters import clusters_of, rough_log_mass
from numpyro_sfs.fit.integers.effort import slowest_lag, sweep_range, sweeps_wanted
from numpyro_sfs.fit.integers.plates import find_plates
from numpyro_sfs.fit.integers.problem import IntegerProblem
from numpyro_sfs.fit.integers.scout import FitOfReals, real_modes
from numpyro_sfs.fit.integers.tabulate import Grid, tabulate
from numpyro_sfs.fit.integers.walkers import Walkers, mixture_of, stacked
from numpyro_sfs.fit.numerics.bridge import bennett
from numpyro_sfs.fit.numerics.weights import normalized
from numpyro_sfs.fit.plan import MIN_JUMP_RATE, Forecast
from numpyro_sfs.fit.problem import Problem
from numpyro_sfs.fit.request import Request
from numpyro_sfs.fit.result import Coverage, Fit, seems_improper
from numpyro_sfs.fit.rounding import ROUGH, noise_at
from numpyro_sfs.fit.search.candidates import FEW_HITS
from numpyro_sfs.fit.search.known import NOTABLE_SHARE
from numpyro_sfs.fit.search.starts import filled_in
from numpyro_sfs.fit.stages import NoMassError
from numpyro_sfs.moves.integers.jump_and_sweep import JumpAndSweep
from numpyro_sfs.moves.integers.local import Plate
from numpyro_sfs.moves.integers.sweeps import Effort
from numpyro_sfs.moves.integers.walks import NUM_STOPS
from numpyro_sfs.moves.plan import Plan
from numpyro_sfs.proposals.reference import Gaussian, Reference
from numpyro_sfs.proposals.scales import diagonal_scale
from numpyro_sfs.proposals.tables import Tables

# Walkers for each 1,000 warm-up iterations, within this many coordinates in all, and a range.
_WALKERS, _COORDINATES, _WALKER_RANGE = 128, 2**15, (48, 1024)
# Walks from the prior: at least, and at most if the density still rises; and sweeps in the first.
_DESCENTS, _FIRST_SWEEPS = (3, 12), 2
# Walks with jumps, and one more if the components have to be weighed. The last so many are pooled.
_FREE_WALKS, _POOLED_WALKS = 3, 3
# A group is dropped if its rough mass is less by this many nats, and this many for each coordinate.
_HOPELESS, _HOPELESS_PER_COORDINATE = 15.0, 0.05
# A component is fitted anew from this many points. This share of the weight is spread evenly.
_MIN_POINTS, _EVENNESS = 96, 0.1
# A draw jumps up to this often: before every sweep, or with one component before so many.
_MAX_JUMPS, _SWEEPS_PER_JUMP = 8, 3
# With the kept and the carried point, these fill the processor's vectors.
_NUM_PARTICLES = 14
# One slow walker earns more sweeps, but only a whole coordinate with this sd earns a warning.
_NOTABLE_SD = 0.25
# No rounding cancels below this size of a real and of a whole coordinate: see `rounding.py`.
_LARGE_REAL, _LARGE_WHOLE = 6.0, 1e4


def num_walkers(dimension: int, num_warmup: int) -> int:
    """They are the starts of the search, and the draws that the tables are fitted to."""
    usual = min(_WALKERS, _COORDINATES // dimension)
    return int(np.clip(max(usual, _WALKER_RANGE[0]) * num_warmup // 1000, *_WALKER_RANGE))


def _starts(problem: Problem, rng: np.random.Generator, grid: Grid) -> np.ndarray:
    draws = filled_in(problem.prior_draws, problem.beta, rng).astype(float)
    # A vague prior can draw more than the model's floats can square.
    draws = np.clip(draws, *np.array([-1, 1]) * np.finfo(np.float32).max ** 0.25)
    draws[0] = np.where(np.isfinite(problem.guess), problem.guess, draws[0])
    draws[:, grid.is_whole] = draws[:, grid.is_whole].round().clip(grid.low, grid.end - 1)
    return draws


def _is_rounding(problem: Problem, grid: Grid, positions: np.ndarray) -> np.ndarray:
    is_far = (np.abs(positions) > np.where(grid.is_whole, _LARGE_WHOLE, _LARGE_REAL)).any(axis=1)
    if is_far.any() and not problem.is_costly:
        is_far[is_far] = noise_at(problem, positions[is_far]) > ROUGH
        return is_far
    return np.zeros(len(positions), bool)


def _descend(problem: Problem, walkers: Walkers, tables: Tables, is_first: bool) -> bool:
    """Walk until the density stops rising. Returns whether it has."""
    spacing, (fewest, most) = _FIRST_SWEEPS, _DESCENTS
    for walk in range(most):
        problem.show_progress("walking from the prior", walk / most)
        walkers.walk([tables], spacing)
        early, late = (x.mean(axis=1) for x in np.split(walkers.values, 2, axis=1))
        is_possible = walkers.values > IMPOSSIBLE / 2
        if is_possible[:, -1].mean() > 0.5 or (is_possible.any() and walk >= fewest):
            is_possible[:, : NUM_STOPS // 2] = False
            tables = walkers.tables_of(is_possible)
            rises = (late - early)[is_possible.any(axis=1)]
            # Walkers that have arrived rise as often as they fall.
            has_arrived = (rises > 0).mean() < 0.5 + 1.25 / math.sqrt(len(rises))
            if has_arrived and (walk + 1 >= fewest or not is_first):
                return True
        if walk + 1 >= fewest:
            spacing = min(2 * spacing, sweep_range(problem, walkers.effort)[1])
    if not (walkers.values[:, -1] > IMPOSSIBLE / 2).any():
        raise NoMassError
    return False


def _regrouped(
    problem: Problem, walkers: Walkers, grid: Grid, hits: np.ndarray, room: int
) -> tuple[np.ndarray, bool]:
    """Share the walkers evenly among the groups that may have mass.

    `hits` has a row for each walker, of the starts that led to its group, as has the result. Also
    returns whether there were more groups than there is room for.
    """
    is_sound = walkers.values[:, 0] > IMPOSSIBLE / 2
    is_sound = is_sound if is_sound.any() else walkers.values[:, -1] > IMPOSSIBLE / 2
    is_smooth = is_sound & ~_is_rounding(problem, grid, walkers.paths[:, -1])
    sound = np.flatnonzero(is_smooth if is_smooth.any() else is_sound)
    groups = [sound[own] for own in clusters_of(walkers.paths[sound], grid.is_whole)]
    masses = np.array(
        [rough_log_mass(walkers.paths[x], walkers.values[x], grid.is_whole) for x in groups]
    )
    margin, order = _HOPELESS + _HOPELESS_PER_COORDINATE * problem.dimension, np.argsort(-masses)
    kept = [groups[i] for i in order[:room] if masses[i] >= masses.max() - margin]
    labels = np.sort(np.arange(len(hits)) % len(kept))
    walkers.keep(
        np.concatenate([np.resize(x, (labels == i).sum()) for i, x in enumerate(kept)]), labels
    )
    pooled = np.stack([hits[own].any(axis=0) for own in kept])
    return pooled[labels], bool(normalized(masses)[order[room:]].sum() > NOTABLE_SHARE)


def _components(walkers: Walkers) -> list[Tables]:
    return [walkers.tables_of(walkers.labels == i) for i in range(len(walkers.step_sizes))]


def _switch_rate(labels: np.ndarray, shares: np.ndarray) -> float:
    """How often the walkers changed component, beside independent draws. One if they need not."""
    is_notable = (shares > NOTABLE_SHARE) & (shares < 1 - NOTABLE_SHARE)
    inside = labels[..., None] == np.flatnonzero(is_notable)
    due = 2 * (shares * (1 - shares))[is_notable]
    return float(np.min((inside[:, 1:] != inside[:, :-1]).mean(axis=(0, 1)) / due, initial=1))


def _jump(
    problem: IntegerProblem,
    request: Request,
    components: list[Tables],
    weights: np.ndarray,
    plates: list[Plate],
) -> JumpAndSweep:
    """One that does no work yet."""
    size = problem.sizes[0] if len(problem.sizes) == 1 else len(weights)
    tables, stack = mixture_of(components, weights, size), problem.blank_plates
    if plates:
        stack = stacked(plates, len(plates if stack is None else stack.members))
    return JumpAndSweep(
        request.num_particles or _NUM_PARTICLES, tables, stack, Effort(1, 1, 1, 0), 0, 0
    )


def _reference(problem: Problem, positions: np.ndarray) -> Reference:
    """Every state has one. This serves only the plots and a checkpoint's probes."""
    gaussian = Gaussian(positions.mean(axis=0), diagonal_scale(positions.std(axis=0) + 1e-3))
    return Reference.of([gaussian], [0.0], problem.beta)


def idle_plan(problem: IntegerProblem, request: Request) -> Plan:
    """One of the usual shape that never moves."""
    grid, points = problem.grid, np.zeros((2, problem.dimension))
    points[:, grid.is_whole] = np.clip(0, grid.low, grid.end - 1)
    tables = tabulate(grid, np.random.default_rng(0), points, np.nan * points, None)
    return Plan(_reference(problem, points), (_jump(problem, request, [tables], np.ones(1), []),))


def fit_integers(
    problem: IntegerProblem, rng: np.random.Generator, request: Request, fit_reals: FitOfReals
) -> Fit:
    """Raises `NoMassError` if no walker reaches a point that the model allows."""
    grid, num_warmup = problem.grid, request.num_warmup
    prior, count = _starts(problem, rng, grid), num_walkers(problem.dimension, num_warmup)
    walkers = Walkers(problem, rng, np.resize(prior, (count, problem.dimension)))
    walkers.plates = find_plates(grid, problem.terms, prior)
    has_arrived = _descend(problem, walkers, tabulate(grid, rng, prior, np.nan * prior, None), True)
    best = np.argsort(-walkers.values[:, -1])
    hits, scouted = np.eye(count, count + FEW_HITS + 1, dtype=bool), Coverage()
    if num_warmup:
        problem.show_progress("searching the real coordinates", 0.0)
        found, scouted = real_modes(problem, rng, fit_reals, walkers.paths[best, -1], num_warmup)
        if len(found := found[: count // 4]):
            # The scout has its own account of luck.
            replaced, tables = (
                best[-len(found) :],
                walkers.tables_of(walkers.values > IMPOSSIBLE / 2),
            )
            walkers.paths[replaced, -1], hits[replaced, count:] = found, True
            _descend(problem, walkers, tables, False)
    walkers.plates = find_plates(grid, problem.terms, walkers.paths[best, -1]) or walkers.plates

    # A slow coordinate sets single walkers apart. Several in each group soon undo that.
    hits, is_crowded = _regrouped(problem, walkers, grid, hits, problem.sizes[-1])
    if len(walkers.step_sizes) > 1:
        for _ in range(2):
            walkers.walk(_components(walkers), _FIRST_SWEEPS)
        hits, _ = _regrouped(problem, walkers, grid, hits, problem.sizes[-1])
    components, is_rare = _components(walkers), np.zeros(len(walkers.step_sizes), bool)
    is_rare[walkers.labels[:, 0]] = hits.sum(axis=1) <= FEW_HITS
    weights, spacing = np.ones(len(components)), _FIRST_SWEEPS
    for walk in range(num_walks := _FREE_WALKS + (len(components) > 1)):
        problem.show_progress("fitting the tables", walk / num_walks)
        earlier = walkers.paths, walkers.labels
        walkers.walk(components, last_spacing := spacing, weights)
        lag, latest = slowest_lag(walkers.paths, grid.is_whole), walkers.labels
        notable_lag = slowest_lag(walkers.paths, grid.is_whole, _NOTABLE_SD)
        if walk >= num_walks - _POOLED_WALKS + 1:
            walkers.remember(*earlier)
        counts = np.bincount(walkers.labels.ravel(), minlength=len(components))
        for label in np.flatnonzero(counts >= _MIN_POINTS):
            components[label] = walkers.tables_of(walkers.labels == label)
        shares = counts / counts.sum()
        weights = (1 - _EVENNESS) * shares + _EVENNESS / len(shares)
        num_sweeps = int(
            np.clip(sweeps_wanted(lag, spacing), *sweep_range(problem, walkers.effort))
        )
        spacing = math.ceil(num_sweeps / 3)

    draws = problem.at(walkers.paths[:, -1])
    num_jumps = min(
        math.ceil(num_sweeps / (1 if len(components) > 1 else _SWEEPS_PER_JUMP)), _MAX_JUMPS
    )
    rate = _switch_rate(latest, shares)
    # A count ends where floats stop being exact, and any mass beyond that is cut off.
    is_near_the_end = np.abs(draws.positions[:, grid.is_whole]).max(axis=1) > 0.5 / problem.epsilon
    grainy = float((is_near_the_end | _is_rounding(problem, grid, draws.positions)).mean())
    tuned = [x._replace(step_size=y) for x, y in zip(components, walkers.step_sizes, strict=True)]
    jump = _jump(problem, request, tuned, weights, walkers.plates).replace(
        effort=walkers.effort, num_picks=num_jumps, num_sweeps=math.ceil(num_sweeps / num_jumps)
    )
    log_z = float(np.nan_to_num(bennett(*ruled_out(walkers.log_ratios))[0]))
    return Fit(
        Plan(_reference(problem, draws.positions), (jump,), log_z),
        Forecast(
            notable_lag ** (num_sweeps / last_spacing), rate, 0.0, grainy, rate < MIN_JUMP_RATE
        ),
        draws,
        np.ones(1),
        [set()],
        coverage=Coverage(
            rare_mass=max(float(shares[is_rare].sum()), scouted.rare_mass),
            crowded=is_crowded or scouted.crowded,
            unfinished=not has_arrived,
            improper=seems_improper(problem, draws),
        ),
    )
