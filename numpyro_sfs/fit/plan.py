"""Choose the effort of a draw from the quality of the fit, and foretell how well it will mix."""

import math
from typing import NamedTuple

import numpy as np

from numpyro_sfs.core.no_u_turn import MAX_DEPTH
from numpyro_sfs.fit.carrying import plan_carrying
from numpyro_sfs.fit.folding import FoldedProblem
from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.numerics.defensive import defended
from numpyro_sfs.fit.numerics.moves import GAP_RANGE
from numpyro_sfs.fit.numerics.weights import MAX_LOG_RATIO, normalized, resample
from numpyro_sfs.fit.problem import CHEAP, Problem
from numpyro_sfs.fit.product.coverage import grainy_choices
from numpyro_sfs.fit.product.fitting import Choices
from numpyro_sfs.fit.recipe import Recipe
from numpyro_sfs.fit.refine.held_out import JUDGED_SHARE
from numpyro_sfs.fit.refine.refined import Refined
from numpyro_sfs.fit.request import Request
from numpyro_sfs.fit.rounding import share_at_the_limits
from numpyro_sfs.fit.stages import optional
from numpyro_sfs.moves.diffuse import Diffuse
from numpyro_sfs.moves.move import Move
from numpyro_sfs.moves.nuts import Nuts
from numpyro_sfs.moves.nuts_tuning import Tuning
from numpyro_sfs.moves.pick_blocks import PickBlocks
from numpyro_sfs.moves.plan import Plan
from numpyro_sfs.moves.prefetch import Prefetch, Stock
from numpyro_sfs.moves.short_trajectories import ShortTrajectories
from numpyro_sfs.proposals.reference import Reference

# This much of the final weight is spread evenly, in case a light component was underestimated.
_EVENNESS = 0.03
# With the kept point's place, these fill the processor's vectors.
_PARTICLE_CHOICES = 3, 7, 15, 31
# Fresh points at t = 0 are added, up to this many, until the autocorrelation time is this short.
_MAX_FRESH, _GOOD_TIME = 256, 1.25
# If this many fresh points leave a longer time than this, local moves are worth their cost.
_LOCAL_FRESH, _LOCAL_TIME = 32, 1.6
# Local moves are repeated, within this many evaluations, until this much correlation is left.
_MAX_LOCAL_EVALUATIONS, _GOOD_LAG = 80, 0.3
# Jumps carry a chain, and leave only tails to short moves, if a draw makes one this often and no
# mass was seen at sticky points. Any other chain gets NUTS.
_CARRYING_RATE = 0.5
# In many dimensions, jumps are carried if fresh ones fall below this rate in some component, or
# leave this share of the mass at sticky points.
_FRESH_RATE, _FRESH_STICKY_SHARE = 0.6, 0.02
# With fewer jumps, 4,000 draws leave a mode's weight uncertain by more than 0.05.
MIN_JUMP_RATE = 0.05
# A draw may always take this long, which is a few seconds in a usual run; and a leapfrog step takes
# this long beside the model.
_FREE_WORK, _STEP_COST = 1000 * CHEAP, 4 * CHEAP
# Under a cap, trajectories may still have this many states: fewer draws beat a random walk.
_FEWEST_STATES = 16
# Within one region, NUTS alone would do. Jumps are kept if a pick makes one this often.
_USEFUL_RATE = 0.2
# They are then made in the share of the draws that they earn, and in at least one of so many.
_MAX_PERIOD = 16
# A particle needs no gradient and shares a batch, so a leapfrog step takes as long as this many.
_PARTICLES_PER_STEP = 3
# However often jumps move a chain, this share of its draws use NUTS, for the sake of the tails.
_MIN_NUTS_SHARE = 1 / 3
# Without gradients, a sweep picks at this many times t: more gain less than they cost.
_GRADIENT_FREE_STEPS = 4
# With no fit to go by, it picks at this many, which try every scale down to a thousandth.
_PLAIN_STEPS = 8
# A wait is counted up to this many draws, so that one outlier does not set the effort for all.
_MAX_WAIT = 200.0
# The corrector takes about this many draws to carry a chain out of a tail.
_CORRECTED_WAIT = 10.0
# A point is sticky if the chain would wait there this many draws for a move at t = 0.
STICKY_WAIT = 20.0
# Floats this many sds apart, or log densities this many nats apart, visibly distort a Gaussian.
_COARSE = 0.5
# Kept points and sets of particles that are simulated: they give a rate to within a few per cent.
_SIMULATED = 512
# A costly model's draws get the fewest offers that leave half of them effective. If none do, they
# get up to this many sweeps, whose batches keep eight workers busy.
_OFFER_CHOICES, _COSTLY_TIME = (2, 3, 4, 6, 8, 12, 16, 24, 32), 2.0
_MAX_COSTLY_SWEEPS, _COSTLY_PARTICLES = 8, 7
# Offers may take this share of the fit's calls in any case. They shorten the wait at a point that
# the reference underrates, and that the fit has not met.
_SPARE_OFFERS = 0.1
# A mixture that still lacks a tail gets a sweep for each so much of its inefficiency.
_INEFFICIENCY_PER_SWEEP = 3.0
# A batch then has a hundred points or more, and a run of a round length leaves none unused.
_PREFETCHED_DRAWS = 50
# A pick has many particles, so it can renew this many times the blocks that one proposal could.
_BOLDER = 2
# Where jumps fall short, picks renew the average block this often in a draw, within this many.
_RENEWALS, _MAX_BLOCK_PICKS = 4, 16
# They fall short if this share of the walkers would wait long for a single proposal.
_DEPENDENT_SHARE = 0.005


class Forecast(NamedTuple):
    """How the draws should go."""

    autocorrelation: float  # from one draw to the next, in the slowest coordinate
    jump_rate: float  # how often a draw moves at t = 0, in the component where that is rarest
    sticky_share: float  # the share of the target's mass at sticky points
    grainy_share: float  # and in components that floats are too coarse to resolve
    relies_on_jumps: bool = True  # if not, they matter only for the evidence


class Planned(NamedTuple):
    """A plan, and how it should go."""

    plan: Plan
    forecast: Forecast
    has_weighed: bool = False  # carried jumps have given the mass of every region, and reach it


class Picks:
    """Simulates the picks at t = 0, from ratios that are already known."""

    def __init__(
        self, rng: np.random.Generator, kept: np.ndarray, fresh: np.ndarray, log_odds: np.ndarray
    ) -> None:
        """From log(μ / q) at draws from μ, and at points that `log_odds` weigh toward q."""
        self._rng, self._odds = rng, normalized(log_odds)
        self.kept, self._fresh = (np.exp(np.minimum(x, MAX_LOG_RATIO)) for x in (kept, fresh))
        self.kept += 1e-300

    @classmethod
    def of(cls, rng: np.random.Generator, kept: np.ndarray, fresh: np.ndarray) -> "Picks":
        """From any number of ratios at draws of μ, and at draws of q itself."""
        return cls(rng, rng.choice(kept, _SIMULATED), fresh, np.zeros(len(fresh)))

    def chances(self, num_particles: int, num_picks: int) -> np.ndarray:
        """Each kept point's chance to be left."""
        offered = self._rng.choice(self._fresh, (_SIMULATED, num_particles), p=self._odds)
        total = offered.sum(axis=1) + 1e-300
        others = total - (offered**2).sum(axis=1) / total
        each = np.minimum(total / (np.maximum(others, 0) + self.kept[:, None]), 1).mean(axis=1)
        return 1 - (1 - each) ** num_picks

    def time(self, num_particles: int, num_picks: int, max_wait: float) -> float:
        """The autocorrelation time, if other moves end any wait past `max_wait`."""
        waits = 1 / np.maximum(self.chances(num_particles, num_picks), 1 / max_wait)
        return float(2 * waits.mean() - 1)


def _jumps(picks: Picks, num_particles: int | None, max_wait: float) -> tuple[int, int]:
    """The fewest particles, and picks at t = 0, that are enough."""
    for size in _PARTICLE_CHOICES if num_particles is None else (num_particles,):
        if picks.time(size, 1, max_wait) < _GOOD_TIME:
            return size, 1
    count = 1
    while (count + 1) * (size + 1) <= _MAX_FRESH and picks.time(size, count, max_wait) > _GOOD_TIME:
        count += 1
    return size, count


def is_carried(chances: np.ndarray) -> bool:
    """Whether jumps with these chances leave only the tails to other moves."""
    return bool(chances.mean() > _CARRYING_RATE and chances.min() > 1 / STICKY_WAIT)


def _nuts_share(chances: np.ndarray) -> float:
    """That of the draws, beside jumps with these chances."""
    return max(1 - chances.mean(), _MIN_NUTS_SHARE) if chances.mean() > _CARRYING_RATE else 1.0


def _period(by_jumps: float, by_trajectories: float) -> int:
    """From how much of its past the slowest coordinate forgets, in the time of one step."""
    return int(np.clip(by_trajectories / (by_jumps + 1e-300), 1, _MAX_PERIOD))


def first_tuning(
    rng: np.random.Generator,
    reference: Reference,
    groups: np.ndarray,
    step_size: float,
    cost: float,
) -> Tuning:
    """What NUTS starts from. `groups` numbers each component's region."""
    is_alike = groups[:, None] == groups
    leaders = np.where(is_alike, reference.log_weights, -np.inf).argmax(axis=1)
    # The chain may stay in one region, so the metric starts from the heaviest.
    region = reference.subset(np.flatnonzero(is_alike[reference.log_weights.argmax()]))
    weights, centres = np.exp(region.log_weights), region.centres()
    means = weights @ centres
    sds = np.sqrt(weights @ (mixtures.marginal_sds(rng, region) ** 2 + (centres - means) ** 2))
    return Tuning.first(leaders, means, sds, step_size, _FREE_WORK / (cost + _STEP_COST))


def nuts_beside(
    problem: Problem,
    rng: np.random.Generator,
    reference: Reference,
    regions: np.ndarray,
    chances: np.ndarray,
) -> tuple[Nuts, ...]:
    """In the draws that jumps with these chances leave to it, if there are gradients."""
    if not problem.has_gradient:
        return ()
    tuning = first_tuning(rng, reference, regions, 0.0, problem.cost)
    return (Nuts(tuning._replace(share=_nuts_share(chances))),)


def _rounded_share(problem: Problem, values: np.ndarray, weights: np.ndarray) -> float:
    """The share of the mass at which the log density is too large for floats to show its shape."""
    return float(weights @ (problem.epsilon * np.abs(values) > _COARSE))


def _forecast(
    problem: Problem, refined: Refined, rows: np.ndarray, chances: np.ndarray, lag: float
) -> Forecast:
    shares = refined.check.weighted.shares[:, rows]
    rates = (shares @ chances / shares.sum(axis=1))[shares.mean(axis=1) > JUDGED_SHARE]
    components = refined.check.mixture.components()
    grainy = [mixtures.graininess(part, problem.epsilon) > _COARSE for part in components]
    values = refined.pool.points.values
    return Forecast(
        float(lag * (1 - chances.mean())),
        float(rates.min(initial=chances.mean())),
        float((chances < 1 / STICKY_WAIT).mean()),
        max(
            float(refined.pool.masses @ grainy),
            _rounded_share(problem, values, refined.pool.weights),
            share_at_the_limits(problem, refined.pool.points, refined.pool.weights),
        ),
    )


def _prefetch(picks: Picks, refined: Refined, request: Request, spent: int) -> Prefetch:
    """For a costly model: the offers in a draw, and sweeps if any are needed."""
    max_per_draw = request.max_calls_in_draws / max(request.num_draws, 1)
    choices = [n for n in _OFFER_CHOICES if n <= max_per_draw] or [_OFFER_CHOICES[0]]
    offers = next((n for n in choices if picks.time(1, n, _MAX_WAIT) < _COSTLY_TIME), choices[-1])
    offers = max([offers, *(n for n in choices if n * request.num_draws <= _SPARE_OFFERS * spent)])
    size, steps = (
        request.num_particles or _COSTLY_PARTICLES,
        request.num_steps or _GRADIENT_FREE_STEPS,
    )
    affordable = (max_per_draw - offers) / (steps * (size + 1))
    # The fit's points cannot show how long a chain sticks in a tail that they have not reached.
    for_tails = refined.has_tails * refined.check.inefficiency / _INEFFICIENCY_PER_SWEEP
    wanted = max(picks.time(1, offers, _MAX_WAIT) / _COSTLY_TIME / 2, for_tails)
    sweeps = min(wanted, _MAX_COSTLY_SWEEPS, affordable)
    gap, dimension = refined.steps.gap, refined.mixture.means.shape[1]
    blank = np.zeros((_PREFETCHED_DRAWS, offers, dimension))
    stock = Stock(blank, blank[..., 0], _PREFETCHED_DRAWS, np.zeros(2, np.uint32))
    if sweeps < 1:
        return Prefetch(size, 0, 1, request.num_steps or 2, gap, stock)
    return Prefetch(size, int(sweeps), 1, steps, gap, stock)


def plan(
    problem: Problem, rng: np.random.Generator, refined: Refined, recipe: Recipe, request: Request
) -> Planned:
    """The plan for the refined mixture. The user may have fixed the particles and the steps."""
    check, steps, reference = refined.check, refined.steps, refined.mixture.evened(_EVENNESS)
    num_particles, num_steps = request.num_particles, request.num_steps
    if not problem.has_gradient:
        reference = defended(reference, refined.pool, problem.room)
    generation, rows = check.generation, resample(rng, check.weighted.weights, _SIMULATED)
    density = mixtures.log_density(reference, generation.points.positions, with_tails=True)
    ratios, fresh = (
        generation.points.values - check.weighted.log_z - density,
        slice(generation.num_fresh),
    )
    picks = Picks(rng, ratios[rows], ratios[fresh], (density - generation.log_proposal)[fresh])
    # A lag of 0 or 1 would only show that it was measured on few moves.
    lag, move_cost = float(np.clip(refined.local_lag, 0.01, 0.99)), steps.num_leapfrog + 1
    log_z = check.weighted.log_z
    if recipe.prefetches:
        ahead = _prefetch(picks, refined, request, problem.evaluations)
        chances, lag = picks.chances(1, ahead.num_jumps), lag**ahead.num_sweeps
        return Planned(
            Plan(reference, (ahead,), log_z), _forecast(problem, refined, rows, chances, lag)
        )
    local = refined.has_tails or picks.time(_LOCAL_FRESH, 1, _MAX_WAIT) > _LOCAL_TIME
    corrects, relies_on_jumps = local and problem.has_gradient, True
    size, count = _jumps(picks, num_particles, _CORRECTED_WAIT if corrects else _MAX_WAIT)
    chances, moves, period = picks.chances(size, count), list[Move](), None
    if has_nuts := corrects and (recipe.is_large or not is_carried(chances)):
        tuning = first_tuning(rng, reference, refined.pool.regions(), steps.step_size, problem.cost)
        relies_on_jumps, period = not refined.is_one_region(), 1
        if not relies_on_jumps:
            if picks.chances(size, 1).mean() <= _USEFUL_RATE:
                size = num_particles or _PARTICLE_CHOICES[0]
            count, chances = 1, picks.chances(size, 1)
        # One region of a folded posterior is many modes, and only the jumps change its copy.
        if not (relies_on_jumps or isinstance(problem, FoldedProblem)):
            each = (num_steps or 2) * (size + 1) / _PARTICLES_PER_STEP
            period = _period(chances.mean() / each, refined.local_gain)
        # The fit's walkers had no NUTS, so they foretell nothing of it.
        share, lag = _nuts_share(chances / period), 0.0
        # In many dimensions the walkers have seen too little of the tails to promise jumps there.
        moves.append(Nuts(tuning if recipe.is_large else tuning._replace(share=share)))
    elif corrects:
        needed = math.ceil(math.log(_GOOD_LAG / max(1 - chances.mean(), _GOOD_LAG), lag))
        num_moves = max(min(needed, _MAX_LOCAL_EVALUATIONS // move_cost), 1)
        moves.append(ShortTrajectories(num_moves, move_cost, steps.step_size))
        lag **= num_moves
    else:
        lag = lag**count if local else 1.0

    if local and not problem.has_gradient:
        # The later times of the diffusion are the only local moves, so each pick gets a sweep.
        jump = Diffuse(size, count, 1, num_steps or _GRADIENT_FREE_STEPS, steps.gap)
    else:
        # A pick at this gap moves about half of the time, if log(μ / q) is smooth.
        gap = float(np.clip(1 / (np.log(picks.kept).var() + 1e-300), *GAP_RANGE))
        jump = Diffuse(size, 1, count, num_steps or 2, gap, period=period)
    forecast = _forecast(problem, refined, rows, chances, lag)
    if problem.is_stepped is not None:
        reference = reference.aligned()  # so that a held coordinate has a whitened one of its own
    planned = Planned(
        Plan(reference, (jump, *moves), log_z), forecast._replace(relies_on_jumps=relies_on_jumps)
    )
    falls_short = forecast.jump_rate < _FRESH_RATE or forecast.sticky_share > _FRESH_STICKY_SHARE
    needs_more = recipe.is_large and (refined.has_unweighed or (relies_on_jumps and falls_short))
    if has_nuts and request.may_carry and (needs_more or problem.is_stepped is not None):
        with optional(problem, "carried jumps", finds_modes=False):
            return _with_carried_jumps(problem, rng, refined, planned, request, needs_more)
    return planned


def _with_carried_jumps(
    problem: Problem,
    rng: np.random.Generator,
    refined: Refined,
    planned: Planned,
    request: Request,
    replaces_fresh: bool,
) -> Planned:
    carry, reference, rate, has_weighed = plan_carrying(
        problem, rng, refined, planned.plan.reference, replaces_fresh
    )
    carrying = planned.plan.adding(carry)._replace(reference=reference.evened(_EVENNESS))
    forecast = planned.forecast
    if replaces_fresh and rate >= forecast.jump_rate:
        size = request.num_particles or _PARTICLE_CHOICES[0]
        carrying = carrying.changing(Diffuse, num_particles=size, num_picks=1)
        # A chain that relies on jumps is warned of too few of them.
        forecast = forecast._replace(
            jump_rate=rate, sticky_share=0.0, relies_on_jumps=rate < MIN_JUMP_RATE
        )
    return Planned(carrying, forecast, has_weighed and rate >= MIN_JUMP_RATE)


def plain_plan(problem: Problem, reference: Reference, request: Request) -> Planned:
    """The plan that trusts nothing of its reference: NUTS, or else many short steps."""
    size, forecast = (
        request.num_particles or _PARTICLE_CHOICES[0],
        Forecast(0.0, 0.0, 0.0, 0.0, False),
    )
    if not problem.has_gradient:
        steps = request.num_steps or _PLAIN_STEPS
        return Planned(
            Plan(reference, (Diffuse(size, _MAX_COSTLY_SWEEPS, 1, steps, GAP_RANGE[0]),)), forecast
        )
    tuning = first_tuning(np.random.default_rng(0), reference, np.zeros(1), 0.0, problem.cost)
    jump = Diffuse(size, 1, 1, request.num_steps or 2, GAP_RANGE[1])
    return Planned(Plan(reference, (jump, Nuts(tuning))), forecast)


def within_calls(planned: Plan, calls: float, num_warmup: int) -> Plan:
    """Under a cap, a chain's calls go in equal parts to tuning and to a draw's two transitions."""
    if (nuts := planned.find(Nuts)) is None:
        return planned
    states = int(np.clip(calls / 3 / max(num_warmup, 1), _FEWEST_STATES, 2**MAX_DEPTH))
    jumps = planned.jump.most_evaluations()
    tries = int(np.clip(calls / 3 / (states + jumps), 1, 2**30))
    return planned.changing(
        Nuts, tuning=nuts.tuning._replace(max_evaluations=states, max_tries=tries)
    )


def plan_choices(
    problem: Problem,
    rng: np.random.Generator,
    found: Choices,
    refined: Refined,
    request: Request,
) -> Planned:
    """The plan for a product. The mixture gives NUTS its frames."""
    picks = Picks.of(rng, found.kept, found.fresh)
    # A chain would stick at a peak that the walkers have not seen, for less long with more offers.
    num_particles = request.num_particles or (_PARTICLE_CHOICES[-1] if found.has_peaks else None)
    size, count = _jumps(picks, num_particles, _CORRECTED_WAIT)
    share, chances = min(_BOLDER * found.share, 1 / 2), picks.chances(size, count)
    later = min(math.ceil(_RENEWALS / share), _MAX_BLOCK_PICKS)
    # What the blocks share shows in a few large ratios, and leads to many that were not seen.
    later *= bool((found.kept > math.log(STICKY_WAIT)).mean() > _DEPENDENT_SHARE)
    later = request.num_steps - 1 if request.num_steps else later
    rate, sticky = float(chances.mean()), float((chances < 1 / STICKY_WAIT).mean()) * (not later)
    values = found.walkers.values
    weights = np.full(len(values), 1 / len(values))
    grainy = max(
        grainy_choices(found.product, problem.epsilon, _COARSE),
        _rounded_share(problem, values, weights),
        share_at_the_limits(problem, found.walkers, weights),
    )
    forecast = Forecast((1 - rate) * (1 - share / _BOLDER) ** later, rate, sticky, grainy)
    jump = PickBlocks(size, 1, count, 1 + later, share, found.product)
    # However often it jumps, a product has no other way into a tail that its blocks share.
    nuts = nuts_beside(problem, rng, refined.mixture, refined.pool.regions(), chances)
    return Planned(Plan(refined.mixture, (jump, *nuts), found.log_z), forecast)
