"""Every choice that depends on the kind of model, made once.

| Regime | The model |
| --- | --- |
| standard | has gradients, and up to 24 dimensions |
| large | has gradients, and more dimensions |
| gradient-free | has no gradients |
| costly | has no gradients, and calls a function on the host |
| whole numbers | has discrete sites that are sampled |

In the first three, a model that is slow to evaluate gets the same scouts, smaller and fewer.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from numpyro_sfs.fit.integers.effort import num_walkers, usual_walkers
from numpyro_sfs.fit.integers.problem import IntegerProblem
from numpyro_sfs.fit.problem import CHEAP, Problem
from numpyro_sfs.fit.product.blocks import MIN_BLOCKS
from numpyro_sfs.fit.refine.gradient_free import CostlyRefiner, GradientFreeRefiner
from numpyro_sfs.fit.refine.large import FreshJumpRefiner, LargeRefiner
from numpyro_sfs.fit.refine.refiner import Refiner
from numpyro_sfs.fit.regimes import LeftOut, Regime
from numpyro_sfs.fit.request import ASSUMED_CHAINS, Request
from numpyro_sfs.fit.search import amis, differences, hmc_chains, lbfgs, offered, scan, smc
from numpyro_sfs.fit.search.guess import around_the_guess
from numpyro_sfs.fit.search.local_proposals import MAX_FLANK_DIMENSION
from numpyro_sfs.fit.search.peaks import GOOD_EFFICIENCY
from numpyro_sfs.fit.search.scout import Party
from numpyro_sfs.fit.search.table import MAX_SCOUTS, ModeTable

# Up to here, a mixture of dozens of components fits a curved mode within seconds.
_MAX_SMALL_DIMENSION = 24
# The sizes below are those at this `num_warmup`.
USUAL_WARMUP = 1000

# The allowance. Any model may be searched for this long a warm-up iteration: in all, less than
# compiling takes.
_FREE_WORK = 2000 * CHEAP
# A slower model gets this share of the gradients that NUTS would take, as its draws need fewer.
_SHARE_OF_NUTS = 0.4
# The evaluations of a whole search, for each warm-up iteration.
USUAL_EVALUATIONS = 250
# Under a cap the allowance is this share of it, which leaves room for stages that run over.
_SHARE_OF_A_CAP = 0.5

# A scout holds this many coordinates for each warm-up iteration, to keep its algebra quick.
_COORDINATES_PER_ITERATION = 32
# Fewer walkers cannot fit a mixture, and fewer ascents would not have each kind of start.
_MIN_WALKERS, _MIN_ASCENTS, _MIN_CHAINS = 256, 32, 8
# At about this share of the usual search scouts have those sizes, and below it they become fewer.
_SMALLEST_SHARE = 0.25

# A round of a scan has this many points for each warm-up iteration, which resolves a periodogram of
# some thousands of peaks; within this many coordinates, and this share of the allowance.
_SCANNED_POINTS, _SCANNED_COORDINATES, _SCANNED_SHARE = 64, 8192, 1 / 8

# With this many scouts of L-BFGS, a basin of a thousandth of the prior gets an ascent or two, and
# more by screening. A slow model gets at least the second number, so that no one scout decides.
_LBFGS_SCOUTS, _FEWEST_LBFGS_SCOUTS = 8, 4
# This many populations, or parties of chains, seldom all lose a mode.
_SAMPLING_SCOUTS = 4
# A scan reports each end twice, and a cluster of more than three chains is believed.
_CHAINS_PER_END = 3
# The fewest among whom one may lose a mode, and two still vouch for it.
_AMIS_SCOUTS = 3
# A Gaussian on a long, thin arc can have up to this efficiency, and still miss most of the arc.
_ARC_EFFICIENCY = 0.5
# A spike of a hundredth of a mode's width is hit by some of this many draws for each walker, in
# three dimensions. In fewer it takes fewer, and past four only a spike that is hardly one is hit.
_SPIKE_DRAWS, _MAX_SPIKE_DIMENSION = 128, 4

# A scout has this many ascents on finite differences, and at least the second number. On a curved
# mode, each takes about so many steps for each coordinate.
_DEAR_ASCENTS, _FEWEST_DEAR_ASCENTS, _STEPS_PER_COORDINATE = 24, 8, 6
# A cap that pays for fewer such gradients leaves no room for a Laplace fit and refining.
_FEWEST_DEAR_GRADIENTS = 1500
# Without gradients a spike is only seen from on top. In two dimensions, one of a hundredth of a
# mode's width is hit by so many draws six times in seven, and in more hardly ever.
_DEAR_SPIKE_DRAWS, _MAX_DEAR_SPIKE_DIMENSION = 5000, 2
# Up to this dimension tempering was measured to find modes, and takes a quick model only seconds.
MAX_TEMPERED_DIMENSION = 10

# Up to this dimension, a mixture fits all the copies of a mode sooner than folding would compile.
_MAX_PLAIN_DIMENSION = 4
# So it does with a few copies in more, if the search's own Gaussians have this inefficiency.
_PLAIN_INEFFICIENCY = 2.5
# With this many places, the search may not have seen them all, and structure is worth a look.
_MANY_PLACES = 12
# A product's walkers take a step for each block, at a cost that grows with the dimension too.
_MAX_PRODUCT_DIMENSION = 256
# Beside whole numbers, a search of more real coordinates would take longer than all the rest.
_MAX_SEARCHED_REALS = 64


def is_large(dimension: int) -> bool:
    """Whether a few long chains serve better than a population and many components do."""
    return dimension > _MAX_SMALL_DIMENSION


def usual_trajectory(dimension: int) -> float:
    """The evaluations in one of NUTS's, on an easy model."""
    return 2 + 3 * math.sqrt(dimension)


@dataclasses.dataclass(frozen=True)
class Recipe:
    """What the stages of one fit do."""

    regime: Regime
    first: tuple[Party, ...] = ()  # the scouts that every run gets, in order
    fallback: tuple[Party, ...] = ()  # those that follow if its ascents prove of no use
    fallback_evaluations: float = 0.0  # under a cap that has no room for these, they fall short
    after_refining: tuple[Party, ...] = ()  # those that need a fit to work from
    # These are sent, up to `times` each, to confirm what their namesakes found.
    further: tuple[Party, ...] = ()
    refiner: Callable[..., Refiner] = Refiner
    # A chain's own scouts, by whether it has a guess and whether the heaviest mode is a peak.
    own: Callable[[bool, bool], list[Party]] = lambda has_guess, is_peak: []
    # Whether a look for symmetries could pay, by the table and the first mixture's inefficiency.
    may_fold: Callable[[ModeTable, float], bool] = lambda table, inefficiency: False
    left_out: LeftOut = LeftOut(0)  # noqa: RUF009
    allowance: float = math.inf  # see `Budget`
    wanted_ascents: int = 0  # a search with fewer goes on while it keeps finding new optima
    avoids_wild_points: bool = False
    is_cut: bool = False  # its scouts had to shrink to fit under the cap
    prefetches: bool = False  # the draws' fresh points are evaluated ahead, in large batches
    num_walkers: int = 0  # among whole numbers

    @property
    def is_large(self) -> bool:
        """Then the table makes fewer Laplace fits, and any corrector is NUTS."""
        return self.regime is Regime.LARGE

    def leaves_out(self, part: LeftOut) -> bool:
        """Whether this part of the usual fit is skipped."""
        return part in self.left_out

    def without(self, parts: LeftOut) -> "Recipe":
        """With these among what it leaves out."""
        return dataclasses.replace(self, left_out=self.left_out | parts)

    def may_factorize(self, table: ModeTable) -> bool:
        """Whether a look for independent choices could pay."""
        is_sized = _MAX_PLAIN_DIMENSION < table.problem.dimension <= _MAX_PRODUCT_DIMENSION
        # The peaks along a line or two can be many, and a large product is dear to try.
        # If most chains agree, the other places only hold those that are late in leaving a neck.
        axes = len(table.scans.axes)
        is_explained = self.is_large and axes < MIN_BLOCKS and (axes > 0 or table.chains_agree)
        return is_sized and table.num_places >= _MANY_PLACES and not is_explained


class _Sizes(NamedTuple):
    share: float  # of the usual search, that the allowance pays for
    ascents: int  # in one scout
    walkers: int
    scanned: int  # points in one round of a scan

    def fewer(self, usual: int, fewest: int) -> int:
        """A number of scouts."""
        return int(np.clip(usual * self.share / _SMALLEST_SHARE, fewest, usual))


def _allowance(problem: Problem, num_warmup: int) -> float:
    """What NUTS would spend sets it. A host function's price is unknown, so it has none."""
    if problem.is_costly or num_warmup == 0:
        return math.inf
    # Each chain of NUTS makes twice `num_warmup` trajectories.
    by_nuts = 2 * ASSUMED_CHAINS * usual_trajectory(problem.dimension)
    each = max(_SHARE_OF_NUTS * by_nuts, _FREE_WORK / problem.cost)
    return min(num_warmup * each, _SHARE_OF_A_CAP * problem.budget.cap)


def _sizes(problem: Problem, num_warmup: int, allowance: float) -> _Sizes:
    share = min(allowance / (USUAL_EVALUATIONS * max(num_warmup, 1)), 1.0)
    effort = int(num_warmup * share)
    affordable = effort * _COORDINATES_PER_ITERATION // problem.dimension
    ascents, walkers = min(effort // 4, affordable), min(effort, affordable)
    each = min(_SCANNED_POINTS, _SCANNED_COORDINATES / problem.dimension)
    scanned = int(min(each * num_warmup, _SCANNED_SHARE * allowance))
    return _Sizes(share, max(ascents, _MIN_ASCENTS), max(walkers, _MIN_WALKERS), scanned)


def _peaks_reach(efficiency: float) -> Callable[[ModeTable], bool]:
    return lambda table: table.peaks.efficiency > efficiency


def _peaks_miss(efficiency: float) -> Callable[[ModeTable], bool]:
    return lambda table: table.peaks.efficiency <= efficiency


def _can_take_more(table: ModeTable) -> bool:
    return table.peaks.has_room and not table.problem.budget.is_overdrawn


def _twice(*parties: Party) -> list[Party]:
    return [party._replace(times=2) for party in parties]


def _smc(effort: smc.Effort, walkers: int, times: int, **options: Any) -> Party:
    return Party(
        "SMC", functools.partial(smc.tempered_smc, effort=effort), walkers, times, **options
    )


def _amis(effort: float, times: int) -> Party:
    return Party("AMIS", functools.partial(amis.amis, effort=effort), 0, times)


def _small_may_fold(table: ModeTable, inefficiency: float) -> bool:
    if table.problem.dimension <= _MAX_PLAIN_DIMENSION or not table.peaks.has_room:
        return not table.peaks.has_room
    return len(table.peaks.heavy()) >= _MANY_PLACES or inefficiency >= _PLAIN_INEFFICIENCY


_OWN_ASCENTS = Party("L-BFGS", lbfgs.from_plain_starts, _MIN_ASCENTS, uses_fit=True)
_OWN_CHAINS = Party("HMC", hmc_chains.from_plain_starts, _MIN_CHAINS // 2, uses_fit=True)
_OWN_SMC = _smc(smc.BRIEF, _MIN_WALKERS, 1, uses_fit=True)
_OWN_GUESS = Party("guess", around_the_guess, _MIN_WALKERS, uses_fit=True)
_OWN_DIFFERENCES = _OWN_ASCENTS._replace(scout=differences.from_plain_starts)


def _for_spikes(problem: Problem, sizes: _Sizes) -> tuple[Party, ...]:
    # Where there is noise, it has the steepest points.
    if problem.dimension > _MAX_SPIKE_DIMENSION or sizes.share < 1 or problem.history.has_noise:
        return ()
    # Few spikes are found for these evaluations, so a slower model gets fewer.
    each = _SPIKE_DRAWS * min(problem.dimension / 3, 1) * min(CHEAP / problem.cost, 1)
    draws, scout = max(int(each * sizes.walkers), _MIN_WALKERS), lbfgs.from_the_reference
    return (Party("spikes", scout, draws, abreast=2, when=_can_take_more, uses_fit=True),)


def _scans(sizes: _Sizes) -> tuple[Party, Party]:
    """The first starts from a known mode, so it takes two of the others to vouch for one."""
    party = Party("scan", scan.from_elsewhere, sizes.scanned, is_extra=True)
    first = party._replace(scout=scan.from_the_heaviest_mode, max_hits=1)
    return first, party._replace(times=2, when=ModeTable.has_lucky_scan)


def _standard(problem: Problem, sizes: _Sizes) -> Recipe:
    ascents = Party("L-BFGS", lbfgs.from_varied_starts, sizes.ascents)
    # A slow model cannot afford to be careful on a mere suspicion.
    enough = _ARC_EFFICIENCY if sizes.share == 1 else GOOD_EFFICIENCY
    tempering = (
        _smc(smc.QUICK, sizes.walkers, sizes.fewer(_SAMPLING_SCOUTS, 1), when=_peaks_reach(enough)),
        _smc(
            smc.CAREFUL, sizes.walkers, sizes.fewer(_SAMPLING_SCOUTS, 2), when=_peaks_miss(enough)
        ),
    )
    spikes = _for_spikes(problem, sizes)
    others = ascents._replace(abreast=sizes.fewer(_LBFGS_SCOUTS, _FEWEST_LBFGS_SCOUTS) - 1)
    return Recipe(
        Regime.STANDARD,
        # The first ascents show how hard SMC must work, and the others start where it has been.
        first=(ascents, *tempering, others, *_scans(sizes)),
        after_refining=spikes,
        # Later scouts are larger, as modes have proved hard to find.
        further=(
            ascents._replace(size=2 * sizes.ascents, times=MAX_SCOUTS),
            *tempering,
            *_twice(*spikes),
        ),
        own=lambda has_guess, is_peak: [_OWN_ASCENTS],
        may_fold=_small_may_fold,
        left_out=LeftOut(0) if spikes else LeftOut.SPIKES,
    )


def _large(sizes: _Sizes, may_carry: bool) -> Recipe:
    few = max(sizes.ascents // 8, _MIN_ASCENTS // 2)
    others = sizes.fewer(_LBFGS_SCOUTS, _FEWEST_LBFGS_SCOUTS) - 1
    # Ascents that end on no usable peak take hundreds of steps each, and tell little.
    useful = Party(
        "L-BFGS", lbfgs.from_varied_starts, sizes.ascents, when=lambda x: x.peaks.are_useful
    )
    brief = useful._replace(size=few, when=lambda x: not x.peaks.are_useful)
    chains = Party("HMC", hmc_chains.from_high_starts, max(sizes.ascents // 8, _MIN_CHAINS))
    return Recipe(
        Regime.LARGE,
        first=(
            Party("L-BFGS", lbfgs.from_varied_starts, 2 * few),
            useful._replace(abreast=others),
            brief._replace(abreast=_FEWEST_LBFGS_SCOUTS - 1, when=lambda x: x.num_scouts == 1),
            # Chains are always sent: even a peak that fits well may be a funnel's neck.
            chains._replace(abreast=_SAMPLING_SCOUTS),
            Party("HMC", hmc_chains.from_peaks, _MIN_CHAINS, max_hits=0),
            *_scans(sizes),
            # They only trace what the scans found, and those keep the credit.
            Party("scan", hmc_chains.from_scans, _CHAINS_PER_END, max_hits=0),
        ),
        after_refining=(),
        further=(
            useful._replace(size=2 * sizes.ascents, times=MAX_SCOUTS),
            brief._replace(abreast=2, times=2),
            chains._replace(abreast=2, times=2),
        ),
        refiner=LargeRefiner if may_carry else FreshJumpRefiner,
        own=lambda has_guess, is_peak: [_OWN_ASCENTS if is_peak else _OWN_CHAINS],
        may_fold=lambda table, _: table.num_places > 1,
        left_out=LeftOut.SPIKES,
    )


def _affords_more_ascents(usual: float, table: ModeTable) -> bool:
    """Those that arrive nowhere get no more than the `usual` evaluations.

    Under a cap, another scout as dear as those so far must leave as much again for refining.
    """
    budget = table.problem.budget
    if budget.evaluations > usual and table.num_scouts and not table.ascents_have_arrived():
        return False
    return not table.num_scouts or budget.grants(2 * budget.evaluations / table.num_scouts)


def _dear_ascents(problem: Problem, effort: float) -> tuple[Party, bool]:
    """On finite differences; and whether a cap has made them fewer. A usual `effort` is 1."""
    d, times = problem.dimension, _FEWEST_LBFGS_SCOUTS
    wanted = _DEAR_ASCENTS * effort * min(amis.MAX_DIMENSION / d, 1)
    each = times * _STEPS_PER_COORDINATE * d * (d + 1)
    size = max(int(min(wanted, affordable := problem.budget.cap / each)), _FEWEST_DEAR_ASCENTS)
    when = functools.partial(_affords_more_ascents, size * each)
    party = Party("differences", differences.from_varied_starts, size, times, when=when)
    return party, affordable < wanted


def _with_dear_ascents(problem: Problem, effort: float, recipe: Recipe, tempers: bool) -> Recipe:
    """A recipe of tempering, with ascents before it. Unless it `tempers` anyway, they may do."""
    if problem.budget.cap < _FEWEST_DEAR_GRADIENTS * (problem.dimension + 1):
        return dataclasses.replace(recipe, is_cut=True)
    ascents, is_cut = _dear_ascents(problem, effort)
    return dataclasses.replace(
        recipe,
        first=(ascents, *recipe.first) if tempers else (ascents,),
        fallback=() if tempers else recipe.first,
        further=(ascents._replace(times=2 * ascents.times), *recipe.further),
        is_cut=is_cut,
    )


def _with_dear_spikes(problem: Problem, effort: float, recipe: Recipe) -> Recipe:
    if problem.dimension > _MAX_DEAR_SPIKE_DIMENSION or recipe.is_cut:
        return recipe.without(LeftOut.SPIKES)
    draws = max(int(_DEAR_SPIKE_DRAWS * effort), _MIN_WALKERS)
    spikes = Party(
        "spikes", differences.from_the_reference, draws, when=_can_take_more, uses_fit=True
    )
    return dataclasses.replace(
        recipe, after_refining=(spikes,), further=(*recipe.further, *_twice(spikes))
    )


def _gradient_free(problem: Problem, sizes: _Sizes, request: Request) -> Recipe:
    tempering = _smc(smc.THOROUGH, 2 * sizes.walkers, sizes.fewer(_SAMPLING_SCOUTS, 2))
    # In few dimensions the local proposals of AMIS reach narrow modes, which SMC loses.
    local = (_amis(sizes.walkers / USUAL_WARMUP, 2),) * (problem.dimension <= MAX_FLANK_DIMENSION)
    tempers = problem.dimension <= MAX_TEMPERED_DIMENSION
    effort = request.num_warmup * max(sizes.share, _SMALLEST_SHARE) / USUAL_WARMUP

    def own(has_guess: bool, is_peak: bool) -> list[Party]:
        usual = _OWN_DIFFERENCES if is_peak and not tempers else _OWN_SMC
        return [usual] + [_OWN_GUESS] * has_guess

    recipe = Recipe(
        Regime.GRADIENT_FREE,
        first=(tempering, *local),
        further=(tempering, *(x._replace(times=_SAMPLING_SCOUTS) for x in local)),
        refiner=functools.partial(GradientFreeRefiner, may_straighten=request.may_straighten),
        own=own,
        may_fold=_small_may_fold,
    )
    return _with_dear_spikes(problem, effort, _with_dear_ascents(problem, effort, recipe, tempers))


def _costly(problem: Problem, sizes: _Sizes, request: Request) -> Recipe:
    wanted = request.num_warmup / USUAL_WARMUP
    usual = _AMIS_SCOUTS * amis.usual_evaluations(problem.dimension)
    effort = min(wanted, problem.budget.cap / usual)
    walkers = max(int(2 * sizes.walkers * effort / max(wanted, 1 / USUAL_WARMUP)), _MIN_WALKERS)
    adaptive = (_amis(effort, _AMIS_SCOUTS),) * (problem.dimension <= amis.MAX_DIMENSION)
    tempering = _smc(smc.THOROUGH, walkers, _AMIS_SCOUTS)
    recipe = Recipe(
        Regime.COSTLY,
        # SMC takes the place of each scout that AMIS could not finish.
        first=(*adaptive, tempering._replace(when=lambda x: x.num_populations < _AMIS_SCOUTS)),
        further=() if effort < wanted else (*adaptive, tempering),
        refiner=functools.partial(CostlyRefiner, may_straighten=request.may_straighten),
        own=lambda has_guess, is_peak: [_OWN_GUESS] * has_guess,
        left_out=LeftOut.STRUCTURE | LeftOut.OWN_SCOUTS,
        is_cut=effort < wanted,
        fallback_evaluations=wanted * usual,
        prefetches=True,
    )
    # In few dimensions, the local proposals of AMIS do what ascents would.
    if problem.dimension > MAX_FLANK_DIMENSION:
        recipe = _with_dear_ascents(problem, wanted, recipe, tempers=False)
    return _with_dear_spikes(problem, wanted, recipe)


def _whole_numbers(problem: Problem, num_warmup: int) -> Recipe:
    """Its scouts are the walkers of `integers/warmup.py`, who also refine the tables."""
    count, num_real = num_walkers(problem, num_warmup), (~problem.is_whole).sum()
    is_cut = count < usual_walkers(problem.dimension, num_warmup)
    left_out = LeftOut.STRUCTURE | LeftOut.OWN_SCOUTS | LeftOut(LeftOut.FULL_SIZE * is_cut)
    if num_real and (num_real > _MAX_SEARCHED_REALS or problem.is_costly or is_cut):
        left_out |= LeftOut.REAL_MODES | LeftOut.SPIKES | LeftOut.ROUNDING
    return Recipe(Regime.WHOLE_NUMBERS, left_out=left_out, is_cut=is_cut, num_walkers=count)


def choose_recipe(problem: Problem, request: Request) -> Recipe:
    """The recipe for a kind of model, at its price."""
    unshared = LeftOut.SHARED_FIT if request.is_traced else LeftOut(0)
    if isinstance(problem, IntegerProblem):
        return _whole_numbers(problem, request.num_warmup).without(unshared)
    allowance = _allowance(problem, request.num_warmup)
    sizes = _sizes(problem, request.num_warmup, allowance)
    if problem.has_gradient and is_large(problem.dimension):
        recipe = _large(sizes, request.may_carry)
    elif problem.has_gradient:
        recipe = _standard(problem, sizes)
    elif problem.is_costly:
        recipe = _costly(problem, sizes, request)
    else:
        recipe = _gradient_free(problem, sizes, request)
    left_out, is_slow = recipe.left_out | unshared, sizes.share < 1
    if not (problem.sites and request.looks_for_structure):
        left_out |= LeftOut.STRUCTURE
    if problem.is_costly:
        left_out |= LeftOut.ROUNDING  # it could not afford the second search that may follow
    if recipe.is_cut:
        left_out |= LeftOut.FULL_SIZE
    if is_slow:
        left_out |= LeftOut.FULL_SIZE | LeftOut.OWN_SCOUTS
    # It comes last, so that the run's own scouts are those of a fresh run.
    earlier = [offered.party(recipe.is_large)] * (problem.offered is not None)
    usual_ascents = _LBFGS_SCOUTS * min(request.num_warmup, USUAL_WARMUP) // 4
    return dataclasses.replace(
        recipe,
        after_refining=(*recipe.after_refining, *earlier),
        left_out=left_out,
        allowance=allowance,
        wanted_ascents=usual_ascents * (is_slow and recipe.regime is Regime.STANDARD),
        # A solver takes all its steps at such points, and a whole batch waits for it.
        avoids_wild_points=(is_slow and problem.has_open_loop) or problem.history.has_noise,
        prefetches=recipe.prefetches and request.may_prefetch,
    )
