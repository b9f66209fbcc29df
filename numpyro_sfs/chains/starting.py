"""Start the chains of a run: one fit for all of them, or under a transformation one for each."""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_sfs.chains import integers, tempering
from numpyro_sfs.chains.outcome import failed_outcome, in_a_usual_shape, outcome_of
from numpyro_sfs.checks import failures
from numpyro_sfs.core import noise
from numpyro_sfs.core.device import chunk_shape
from numpyro_sfs.costly.account import MIN_CALLS, Account
from numpyro_sfs.costly.meter import metered
from numpyro_sfs.fit.integers.problem import IntegerProblem
from numpyro_sfs.fit.own_scout import start_chain
from numpyro_sfs.fit.plan import within_calls
from numpyro_sfs.fit.problem import CHEAP, Evaluate, Problem, ShowProgress
from numpyro_sfs.fit.request import ASSUMED_CHAINS, Request
from numpyro_sfs.fit.result import Fit, Outcome
from numpyro_sfs.fit.stages import NoMassError, optional
from numpyro_sfs.fit.warmup import fit
from numpyro_sfs.jaxprs.cancellation import may_cancel
from numpyro_sfs.model import bridge, chunks
from numpyro_sfs.model.target import Target
from numpyro_sfs.moves.plan import Plan
from numpyro_sfs.run.resuming import saving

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


class _Facts(NamedTuple):
    """What makes a `Problem` of a target. It holds no traced value, so it can outlive a trace."""

    settings: dict[str, Any]
    whole: dict[str, Any] | None

    @classmethod
    def of(cls, target: Target, is_traced: bool) -> "_Facts":
        settings = {
            "beta": target.beta,
            "has_gradient": target.density.differentiable,
            "cost": target.cost,
            "is_costly": target.density.is_costly,
            "has_open_loop": target.program.has_open_loop,
            # A traced state's shape cannot wait for the structure or the modes that it would find.
            "sites": () if is_traced else target.site_shapes,
            "max_memory_mb": 0.0 if is_traced else target.max_memory_mb,
        }
        return cls(
            settings, integers.facts_of(target, is_traced) if target.sites.integers else None
        )

    def problem(
        self, functions: Sequence[Any], prior_draws: Any, guess: Any, offered: Any
    ) -> Problem:
        """`functions` are the density, its rounding or `None`, and those of whole numbers."""
        evaluate, cancellation, *of_whole_numbers = functions
        problem = Problem(
            evaluate,
            prior_draws,
            np.asarray(guess, float),
            cancellation=cancellation,
            offered=offered,
            **self.settings,
        )
        if self.whole is None:
            return problem
        return integers.with_whole_numbers(problem, self.whole, *of_whole_numbers)


class Starter:
    """Warms up the chains of one run on one target."""

    def __init__(
        self, target: Target, init_strategy: Callable | None, account: Account, earlier: Any = None
    ) -> None:
        self._earlier = earlier
        self._target, self._init_strategy, self._account = target, init_strategy, account
        self._fits: dict[Request, tuple[Fit, np.ndarray]] = {}
        self._ladders: dict[Request, tempering.Tuned | None] = {}
        self._lock = threading.Lock()

    @functools.cached_property
    def _offered(self) -> Any:
        return None if self._earlier is None else self._target.positions_of(self._earlier)

    def _problem(self, evaluate: Evaluate, prior_draws: np.ndarray, guess: Any) -> Problem:
        target = self._target
        functions = [evaluate, self._cancellation if may_cancel(target.density) else None]
        functions += integers.functions_of(target) if target.sites.integers else []
        problem = _Facts.of(target, False).problem(functions, prior_draws, guess, self._offered)
        problem.budget.cap = self._account.for_the_fit
        return problem

    def _cancellation(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """It is traced and compiled only if the fit asks."""
        evaluate = chunks.evaluator(self._target.rounding, points.shape[1], is_brief=True)
        return metered(self._target.meter, evaluate)(points)

    def _evaluator(self) -> Evaluate:
        density, checkpoint = self._target.density, self._account.journal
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
    ) -> tuple[Fit, np.ndarray]:
        stream, request = _host_stream(first.key), self._within_the_cap(request, evaluate)
        guess, prior_draws = self._guess(first), self._prior_draws(stream)
        problem = self._problem(evaluate, prior_draws, guess)
        with self._showing_calls(problem, show):
            found = fit(problem, _generator(stream, _FIT), request)
        if self._target.meter is not None:
            calls = self._account.for_the_draws / ASSUMED_CHAINS
            found = found._replace(plan=within_calls(found.plan, calls, request.num_warmup))
        return found, prior_draws

    def on_host(self, chain: Chain, request: Request, show: ShowProgress) -> Outcome:
        """One chain's outcome. The first to come makes the fit."""
        evaluate, guess, first = self._evaluator(), self._guess(chain), first_chain.get() or chain
        with self._lock, np.errstate(all="ignore"), self._account.raising_what_was_raised():
            if request not in self._fits:
                self._fits[request] = self._fit_for(first, request, evaluate, show)
            shared, prior_draws = self._fits[request]
            problem = self._problem(evaluate, prior_draws, guess)
            own = start_chain(problem, _generator(_host_stream(chain.key), _OWN_SCOUT), shared)
            if self._target.cost <= _QUICK and self._account.max_calls is None:
                shared, own = in_a_usual_shape(shared, own, request)
            outcome = outcome_of(shared, own, prior_draws.dtype)
            if request not in self._ladders:
                tuned, unasked = None, optional(problem, "tempering", finds_modes=False)
                with contextlib.nullcontext() if request.tempering else unasked:
                    tuned = self._ladder_for(first, problem, request, outcome.plan, show)
                self._ladders[request] = tuned
            if (tuned := self._ladders[request]) is None:
                return outcome
            return tempering.tempered(outcome, tuned, request.num_particles)

    def _ladder_for(
        self, first: Chain, problem: Problem, request: Request, plan: Plan, show: ShowProgress
    ) -> tempering.Tuned | None:
        """One for all the chains, if the user has asked for it or the fit has no room."""
        (found, _), target = self._fits[request], self._target
        may_choose = request.tempering is None and self._account.max_calls is None
        is_needed = may_choose and found.coverage.crowded and not target.density.is_costly
        if not (request.tempering or is_needed):
            return None
        rng = _generator(_host_stream(first.key), _LADDER)
        ladder = tempering.ladder_for(found, problem, rng)
        sweeps = request.tempering or tempering.unasked_sweeps(ladder, target.cost)
        if not sweeps:
            return None
        stream = rng.integers(2**32, size=2, dtype=np.uint32)
        ladder = ladder.replace(num_sweeps=sweeps)
        tuned = tempering.tune(target, plan, ladder, stream, request.num_warmup, show)
        return tuned if request.tempering or tempering.is_worthwhile(tuned) else None

    def traced(self, chain: Chain, asked: Request) -> Outcome:
        """The outcome of a chain that fits alone, inside a compiled program."""
        target, d, dtype = self._target, self._target.layout.dimension, jnp.result_type(float)
        stream, count = noise.stream_of(chain.key), chunks.num_prior_draws(d)
        prior_draws = blank = np.full((count, d), np.nan, dtype)
        if target.draw_prior is not None:
            streams = jax.random.bits(noise.key_of(~stream), (count, 2), np.uint32)
            prior_draws = chunks.draw_priors(target.draw_prior, streams)
        request = asked._replace(is_traced=True)
        if not target.sites.integers:
            request = request._replace(num_particles=asked.num_particles or _TRACED_PARTICLES)
        facts, shape = _Facts.of(target, True), chunk_shape(target.density, d)
        densities = [target.density, *([target.rounding] if may_cancel(target.density) else [])]
        services, num_densities = [bridge.evaluating(x, shape) for x in densities], len(densities)
        can_fail, ranges = target.program.can_fail, target.ranges
        empty = facts.problem([None] * 4, blank, blank[0], None)

        def with_a_ladder(outcome: Outcome, found: Fit | None, problem: Problem, rng: Any) -> tuple:
            if not request.tempering:
                return outcome, None
            return outcome, tempering.ladder_for(found, problem, rng, tempering.TRACED_RUNGS)

        with np.errstate(all="ignore"):
            failure = with_a_ladder(
                failed_outcome(empty, request), None, empty, np.random.default_rng(0)
            )
            if isinstance(empty, IntegerProblem):
                services += integers.services_of(target, empty, request)

        # The job outlives the trace, so it must hold none of its values.
        def job(functions: list[Callable], inputs: tuple[np.ndarray, ...]) -> tuple:
            own_stream, *starts = inputs
            evaluate, *rounding = (chunks.in_chunks(x, shape) for x in functions[:num_densities])
            problem = facts.problem(
                [evaluate, next(iter(rounding), None), *functions[num_densities:]], *starts
            )
            with np.errstate(all="ignore"), contextlib.suppress(NoMassError):
                alone = fit(problem, _generator(own_stream, _FIT), request)
                own = start_chain(problem, _generator(own_stream, _OWN_SCOUT), alone)
                outcome = outcome_of(alone, own, dtype, is_traced=True)
                if can_fail:
                    impossible = failures.impossible_points(problem.evaluate, alone.plan, ranges)
                    outcome = outcome._replace(
                        num_impossible=outcome.num_impossible + len(impossible)
                    )
                return with_a_ladder(outcome, alone, problem, _generator(own_stream, _LADDER))
            return failure

        inputs = stream, prior_draws, self._guess(chain), self._offered
        outcome, ladder = bridge.serve_a_job(job, services, densities, inputs, failure)
        if ladder is None:
            return outcome
        ladder = ladder.replace(num_sweeps=request.tempering)
        # The draws go on with the chain's own stream, and the prior's has its complement.
        tuned = tempering.tune(target, outcome.plan, ladder, stream[::-1], request.num_warmup)
        return tempering.tempered(outcome, tuned, asked.num_particles)
