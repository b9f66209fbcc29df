"""Start the chains of a run: one fit for all of them, or under a transformation one for each."""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_sfs.chains import integers, tempering
from numpyro_sfs.chains.outcome import failed_outcome, in_a_usual_shape, outcome_of
from numpyro_sfs.chains.resuming import saving
from numpyro_sfs.checks.warmup import NO_MASS
from numpyro_sfs.costly.account import MIN_CALLS, Account
from numpyro_sfs.costly.meter import metered
from numpyro_sfs.diffusion import noise
from numpyro_sfs.fit.integers.warmup import IntegerFit
from numpyro_sfs.fit.own_scout import start_chain
from numpyro_sfs.fit.plan import within_calls
from numpyro_sfs.fit.problem import CHEAP, Evaluate, Problem, ShowProgress
from numpyro_sfs.fit.request import ASSUMED_CHAINS, Request
from numpyro_sfs.fit.result import Fit
from numpyro_sfs.fit.search.starts import NoMassError
from numpyro_sfs.fit.stages import optional
from numpyro_sfs.fit.warmup import fit
from numpyro_sfs.mixture.reference import max_components
from numpyro_sfs.model import chunks
from numpyro_sfs.model.bridge import run_on_host
from numpyro_sfs.model.cancellation import may_cancel
from numpyro_sfs.model.target import Target

# Under a transformation the particles must be chosen before the fit. These suit most fits.
_TRACED_PARTICLES = 15
# At this price, a dozen more evaluations in each draw add a tenth of a second to a run.
_QUICK = 2 * CHEAP
# The independent random streams that a chain's key starts.
_PRIOR, _FIT, _OWN_SCOUT, _LADDER = range(4)


class Chain(NamedTuple):
    """What tells one chain of a run from another."""

    key: Array
    init_params: Any


# Where chains do not start in order, this names the first, whose key decides the fit.
first_chain: contextvars.ContextVar[Chain | None] = contextvars.ContextVar("first", default=None)


def _generator(stream: Any, purpose: int) -> np.random.Generator:
    return np.random.default_rng([purpose, *np.asarray(stream).tolist()])


def _host_stream(key: Array) -> np.ndarray:
    # Slicing on the device would compile a program.
    return np.asarray(jax.random.key_data(key))[:2]


class Starter:
    """Warms up the chains of one run on one target."""

    def __init__(
        self, target: Target, init_strategy: Callable | None, account: Account, earlier: Any = None
    ) -> None:
        if earlier is not None and target.sites.integers:
            raise ValueError(
                f"`start_from` cannot be used where whole numbers are sampled, as in "
                f"{list(target.sites.integers)}. Leave it out."
            )
        self._earlier = earlier
        self._target, self._init_strategy, self._account = target, init_strategy, account
        self._fits: dict[Request, tuple[Any, np.ndarray]] = {}
        self._ladders: dict[Request, tempering.Tuned | None] = {}
        self._lock = threading.Lock()

    @functools.cached_property
    def _offered(self) -> Any:
        return None if self._earlier is None else self._target.positions_of(self._earlier)

    def _problem(self, evaluate: Evaluate, prior_draws: np.ndarray, guess: Any) -> Problem:
        problem = Problem(evaluate, prior_draws, np.asarray(guess, float), *self._facts)
        problem.sites, problem.offered = self._target.site_shapes, self._offered
        if may_cancel(self._target.density):
            problem.cancellation = self._cancellation
        problem.budget.cap = self._account.for_the_fit
        return problem

    def _cancellation(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """It is traced and compiled only if the fit asks."""
        evaluate = chunks.evaluator(self._target.rounding, points.shape[1], is_brief=True)
        return metered(self._target.meter, evaluate)(points)

    @property
    def _facts(self) -> tuple[float, bool, float, bool, bool]:
        target = self._target
        density = target.density
        return (
            target.beta,
            density.differentiable,
            target.cost,
            density.is_costly,
            target.has_open_loop,
        )

    def _evaluator(self) -> Evaluate:
        density, checkpoint = self._target.density, self._account.checkpoint
        evaluate = chunks.evaluator(density, self._target.layout.dimension)
        if checkpoint is not None:
            evaluate = saving(checkpoint, evaluate, density.is_costly)
        # What a checkpoint answers counts too, or a resumed run would plan other draws.
        return metered(self._target.meter, evaluate)

    def _within_the_cap(self, request: Request, evaluate: Evaluate) -> Request:
        """A model may make several calls at a point, which only trying one shows."""
        account = self._account
        if account.max_calls is None or self._target.meter is not None:
            return request
        # A call that depends only on the data is made at the first point alone.
        for point in chunks.plausible_points(self._target, 2):
            before = account.calls
            evaluate(point[None])
        account.calls_a_point = max(account.calls - before, 1)
        if account.max_points < MIN_CALLS:
            raise ValueError(
                f"The model makes {account.calls_a_point} calls at each point, so `max_calls` is "
                f"too few for a search. Allow at least {account.calls_a_point * MIN_CALLS:,}."
            )
        return request._replace(max_calls_in_draws=account.planned_for_the_draws)

    @contextlib.contextmanager
    def _showing_calls(self, problem: Problem, show: ShowProgress) -> Iterator[None]:
        account, last = self._account, ["starting", 0.0]

        def with_calls(stage: Any, fraction: Any) -> None:
            last[:], account.num_modes = (stage, fraction), problem.num_modes
            show(f"{stage} ({account})", fraction)

        problem.show_progress = with_calls if problem.is_costly else show
        listener, account.listener = account.listener, lambda: with_calls(*last)
        try:
            yield
        finally:
            account.listener = listener

    def _guess(self, chain: Chain) -> Any:
        return self._target.guess(chain.key, chain.init_params, self._init_strategy)

    def _prior_draws(self, stream: np.ndarray) -> np.ndarray:
        d, dtype = self._target.layout.dimension, jnp.result_type(float)
        if self._target.draw_prior is None:
            return np.full((chunks.num_prior_draws(d), d), np.nan, dtype)
        shape = chunks.num_prior_draws(d), 2
        streams = _generator(stream, _PRIOR).integers(2**32, size=shape, dtype=np.uint32)
        return chunks.draw_beside_compiling(self._target, streams)

    def _fit_for(
        self, first: Chain, request: Request, evaluate: Evaluate, show: ShowProgress
    ) -> tuple[Fit | IntegerFit, np.ndarray]:
        stream, request = _host_stream(first.key), self._within_the_cap(request, evaluate)
        guess, prior_draws = self._guess(first), self._prior_draws(stream)
        problem = self._problem(evaluate, prior_draws, guess)
        try:
            with self._showing_calls(problem, show):
                rng = _generator(stream, _FIT)
                if self._target.sites.integers:
                    return integers.fit_on_host(self._target, problem, rng, request), prior_draws
                found = fit(problem, rng, request)
        except NoMassError:
            raise ValueError(NO_MASS) from None
        if self._target.meter is not None:
            calls = self._account.for_the_draws / ASSUMED_CHAINS
            found = found._replace(plan=within_calls(found.plan, calls, request.num_warmup))
        return found, prior_draws

    def on_host(self, chain: Chain, request: Request, show: ShowProgress) -> dict[str, Any]:
        """One chain's outcome. The first to come makes the fit."""
        evaluate, guess, first = self._evaluator(), self._guess(chain), first_chain.get() or chain
        with self._lock, np.errstate(all="ignore"), self._account.raising_what_was_raised():
            if request not in self._fits:
                self._fits[request] = self._fit_for(first, request, evaluate, show)
            shared, prior_draws = self._fits[request]
            problem = self._problem(evaluate, prior_draws, guess)
            rng = _generator(_host_stream(chain.key), _OWN_SCOUT)
            if isinstance(shared, IntegerFit):
                return integers.outcome_from(shared, problem, rng, request)
            own = start_chain(problem, rng, shared)
            if self._target.cost <= _QUICK and self._account.max_calls is None:
                shared, own = in_a_usual_shape(shared, own, request)
            outcome = outcome_of(shared, own, request.num_warmup, prior_draws.dtype)
            if request not in self._ladders:
                tuned, unasked = None, optional(problem, "tempering", finds_modes=False)
                with contextlib.nullcontext() if request.tempering else unasked:
                    tuned = self._ladder_for(first, request, outcome, show)
                self._ladders[request] = tuned
            tuned = self._ladders[request]
            return outcome if tuned is None else tempering.tempered(outcome, tuned)

    def _ladder_for(
        self, first: Chain, request: Request, outcome: dict[str, Any], show: ShowProgress
    ) -> tempering.Tuned | None:
        """One for all the chains, if the user has asked for it or the fit has no room."""
        (found, prior_draws), target = self._fits[request], self._target
        may_choose = request.tempering is None and self._account.max_calls is None
        is_needed = may_choose and found.coverage.crowded and not target.density.is_costly
        if not (request.tempering or is_needed):
            return None
        rng = _generator(_host_stream(first.key), _LADDER)
        ladder = tempering.ladder_for(found, prior_draws, target.beta, rng)
        sweeps = request.tempering or tempering.unasked_sweeps(ladder, target.cost)
        if not sweeps:
            return None
        stream = rng.integers(2**32, size=2, dtype=np.uint32)
        ladder = ladder._replace(num_sweeps=sweeps)
        tuned = tempering.tune(target.density, outcome, ladder, stream, request.num_warmup, show)
        return tuned if request.tempering or tempering.is_worthwhile(tuned) else None

    def traced(self, chain: Chain, request: Request) -> dict[str, Any]:
        """The outcome of a chain that fits alone, inside a compiled program."""
        target, d, dtype = self._target, self._target.layout.dimension, jnp.result_type(float)
        stream, count = noise.stream_of(chain.key), chunks.num_prior_draws(d)
        prior_draws = jnp.full((count, d), jnp.nan)
        if target.draw_prior is not None:
            streams = jax.random.bits(noise.key_of(~stream), (count, 2), np.uint32)
            prior_draws = chunks.draw_priors(target.draw_prior, streams)
        inputs = stream, prior_draws, self._guess(chain)
        if target.sites.integers:
            rng_of = functools.partial(_generator, purpose=_FIT)
            return integers.traced_outcome(target, self._facts, inputs, request, rng_of)
        request = request._replace(
            num_particles=request.num_particles or _TRACED_PARTICLES,
            may_prefetch=False,
            may_carry=False,
        )
        assert request.num_particles is not None
        failure = failed_outcome(d, request.num_particles, dtype, max_components(d))
        # The job outlives the trace, so it must hold none of its values. It is told of no sites,
        # since a state's shape cannot wait for the structure that a look would find.
        facts, beta = self._facts, target.beta

        def with_a_ladder(
            outcome: dict, found: Fit | None, draws: np.ndarray, rng: Any
        ) -> dict[str, Any]:
            if not request.tempering:
                return outcome
            ladder = tempering.ladder_for(found, draws, beta, rng, tempering.TRACED_RUNGS)
            return outcome | {"ladder": ladder._replace(num_sweeps=np.zeros((), dtype))}

        blank = np.full((chunks.num_prior_draws(d), d), np.nan, dtype)
        failure = with_a_ladder(failure, None, blank, np.random.default_rng(0))

        def job(functions: list[Evaluate], inputs: tuple[np.ndarray, ...]) -> dict[str, Any]:
            stream, prior_draws, guess, offered = inputs
            evaluate, *rounding = functions
            problem = Problem(evaluate, prior_draws, guess.astype(float), *facts, offered=offered)
            problem.cancellation = rounding[0] if rounding else None
            with np.errstate(all="ignore"), contextlib.suppress(NoMassError):
                alone = fit(problem, _generator(stream, _FIT), request)
                own = start_chain(problem, _generator(stream, _OWN_SCOUT), alone)
                outcome = outcome_of(alone, own, request.num_warmup, dtype, max_components(d))
                return with_a_ladder(outcome, alone, prior_draws, _generator(stream, _LADDER))
            return failure

        densities = (
            [target.density, target.rounding] if may_cancel(target.density) else [target.density]
        )
        outcome = run_on_host(job, densities, d, (*inputs, self._offered), failure)
        if not request.tempering:
            return outcome
        ladder = outcome.pop("ladder")._replace(num_sweeps=request.tempering)
        # The draws go on with the chain's own stream, and the prior's has its complement.
        tuned = tempering.tune(target.density, outcome, ladder, stream[::-1], request.num_warmup)
        return tempering.tempered(outcome, tuned)
