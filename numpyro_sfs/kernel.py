"""`SFS`: the kernel that joins the samplers to NumPyro's `MCMC`."""

import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from numpyro_sfs.chains import watch
from numpyro_sfs.chains.earlier import offered_by
from numpyro_sfs.chains.schemes import scheme_of
from numpyro_sfs.chains.settings import Settings
from numpyro_sfs.chains.starting import Chain, Starter
from numpyro_sfs.checks import budget, draws, failures, findings, integers, mixing, warmup
from numpyro_sfs.costly.account import Account
from numpyro_sfs.costly.ledger import Ledger
from numpyro_sfs.interaction.progress import fit_progress
from numpyro_sfs.jaxprs.callbacks import require_the_host
from numpyro_sfs.jaxprs.compiling import has_tracer, is_traced
from numpyro_sfs.jaxprs.program import full_precision
from numpyro_sfs.model import arguments
from numpyro_sfs.model.target import Target, from_model, from_potential
from numpyro_sfs.state import FORMAT_VERSION, EulerState, GuidedState, check_format

State = GuidedState | EulerState

_NO_CAP_HERE = (
    '`max_calls` cannot count the calls of these chains. Use `chain_method="sequential"`, outside '
    "any `jit`, `vmap` or `pmap`."
)


class _Run(NamedTuple):
    """What the chains of one run share, and the arguments that it was made for."""

    identity: tuple
    data: bytes | None
    target: Target
    starter: Starter
    announcer: findings.Announcer


class SFS(MCMCKernel):
    """The Schrödinger-Föllmer sampler, for posteriors that may have several modes.

    Use it where you would use `NUTS`:

        mcmc = MCMC(SFS(model, beta=2), num_warmup=1000, num_samples=1000, num_chains=4)

    `num_warmup` sets how hard the search for modes works. One fit serves all the chains.

    Args:
        model: A NumPyro model. Give this or `potential_fn`.
        potential_fn: Minus the log density of a pytree of unconstrained values. `MCMC.run` then
            needs `init_params`.
        beta: The temperature. It widens the tails of the reference, and the search on sites with
            no proper prior. In the Euler scheme it is the variance of the diffusion.
        scheme: `"guided"` is exact. `"euler"` is the published sampler, which is biased.
        num_steps: Times along the diffusion. By default warm-up chooses; 1,000 for Euler.
        num_particles: Fresh points at each time. By default warm-up chooses; 200 for Euler.
        use_gradient: `None` uses gradients if the model has them, `False` never differentiates,
            and `True` refuses a model that has none.
        init_strategy: One of NumPyro's. Its point joins the starts of the search.
        max_memory_mb: The model is evaluated on as many points at once as fit in this.
        progress_bar: Show the progress of the fit, in a terminal or a notebook.
        drift: For Euler, the `"stein"` or the `"gradient"` form of the drift.
        fresh_particles: For Euler, draw new vectors at every step, as Huang et al. do.
        rho: For Euler, mix this share of N(0, βI) into the target. Needs `log_normalizer`.
        log_normalizer: The log of the target's normalising constant.
        max_calls: The most calls of a `black_box` or a `pure_callback` in a run, its results
            included. For any other model, the most evaluations of its density, with or without
            the gradient. What this cuts short is warned of.
        tempering: The last resort, for modes that are too many or too odd for the fit: so many
            sweeps of parallel tempering in each draw. Time grows in proportion, and `modes` says
            whether they were enough. By default a quick model gets a few if its modes are too
            many; 0 forbids that.
        start_from: An earlier result, on other data or with another prior: an `MCMC`, ArviZ's
            container, or a dictionary of draws. Its modes are tried beside the usual search, and
            weighed anew. Sites that it lacks, or has in another shape, come from their priors.
    """

    _IS_IN_SAMPLE = False

    def __init__(
        self,
        model: Callable[..., Any] | None = None,
        *,
        potential_fn: Callable[[Any], Array] | None = None,
        beta: float = 2.0,
        scheme: Literal["guided", "euler"] = "guided",
        num_steps: int | None = None,
        num_particles: int | None = None,
        use_gradient: bool | None = None,
        init_strategy: Callable[..., Any] | None = None,
        max_memory_mb: float = 256,
        progress_bar: bool = True,
        drift: Literal["stein", "gradient"] = "stein",
        fresh_particles: bool = False,
        rho: float = 0.0,
        log_normalizer: float | None = None,
        max_calls: int | None = None,
        tempering: int | None = None,
        start_from: Any = None,
    ) -> None:
        if (model is None) == (potential_fn is None):
            raise ValueError(
                "SFS needs exactly one of `model` and `potential_fn`, and got "
                f"{'neither' if model is None else 'both'}. Call `SFS(model)` or "
                "`SFS(potential_fn=...)`."
            )
        if not callable(potential_fn if model is None else model):
            raise TypeError("Pass the function itself, as in `SFS(model)`, and not its result.")
        if start_from is not None and (model is None or scheme != "guided"):
            raise ValueError("`start_from` needs a `model`, and the default `scheme`.")
        self._model, self._potential_fn = model, potential_fn
        self._earlier = None if start_from is None else offered_by(start_from)
        self._init_strategy, self._progress_bar = init_strategy, progress_bar
        self._settings = Settings(
            beta,
            scheme,
            num_steps,
            num_particles,
            use_gradient,
            max_memory_mb,
            drift,
            fresh_particles,
            rho,
            log_normalizer,
            max_calls,
            tempering,
        )
        self._scheme: Any = scheme_of(self._settings)
        self._account = Account(self._settings.max_calls, listener=self._warn_of_refusals)
        self._announcing: tuple[tuple, findings.Announcer] = (), findings.Announcer()
        self._onlooker = watch.Onlooker()
        self._fits_alone = False  # each chain of the last run did, under a transformation
        self._is_restored = False  # with the calls of an earlier run
        self._fitted_data: bytes | None = None
        self._sums_out: bool | None = None  # the discrete sites, when the data were last known
        self._keeps_its_sum = False  # however slow, since a stored run was made with it
        self._latest: _Run | None = None
        self._started: _Run | None = None
        self._looked_for_failures: _Run | None = None
        self._lock = threading.RLock()

    @property
    def model(self) -> Callable[..., Any] | None:
        """The model, or None for a potential function."""
        return self._model

    @property
    def sample_field(self) -> str:
        """The field of the state that holds the draw."""
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        """The fields that `MCMC` keeps for every draw."""
        return self._scheme.default_fields

    @property
    def _sample_fn(self) -> Callable[..., State]:
        # Without this, `MCMC` would fit again before it goes on from a state.
        return self.sample

    def _run(self, args: tuple, kwargs: dict | None, example: Any = None) -> _Run:
        with self._lock:
            # `MCMC` hands every chain of one run the same two objects, and the next run new ones.
            identity, latest = (args, kwargs, *jax.tree.leaves((args, kwargs))), self._latest
            # But it draws with those of an earlier run, if it has compiled for the same arrays.
            for known in (latest, self._started):
                if known is not None and _same_objects(identity, known.identity):
                    return known
            data = arguments.digest(args, kwargs)
            if not (has_tracer(identity) or _same_objects(identity, self._announcing[0])):
                self._announcing = identity, findings.Announcer()
            same_arrays = latest is not None and _same_objects(identity[2:], latest.identity[2:])
            if latest is not None and same_arrays and data not in (None, latest.data):
                self._warn([warmup.CHANGED_MODEL])
            target = self._trace(args, kwargs, example)
            starter = Starter(target, self._init_strategy, self._account, self._earlier)
            run = _Run(identity, data, target, starter, self._announcing[1])
            if kwargs is not None and not is_traced(identity, target.density):
                self._latest = run
            return run

    def _trace(self, args: tuple, kwargs: dict | None, example: Any) -> Target:
        settings = self._settings
        ledger = Ledger(self._account) if self._scheme.remembers_calls else None

        # Data that are being traced cannot show again what the chains' state was made for.
        sums_out = self._sums_out if has_tracer((args, kwargs)) else None

        def traced_with(use_gradient: bool | None) -> Target:
            options = settings.beta, use_gradient, settings.max_memory_mb, ledger
            if self._potential_fn is not None:
                return from_potential(self._potential_fn, example, *options)
            assert self._model is not None
            model = arguments.bound(self._model, args, kwargs)
            return from_model(model, *options, sums_out, minds_time=not self._keeps_its_sum)

        target = traced_with(settings.use_gradient)
        if target.density.is_costly or settings.max_calls:
            require_the_host("A model with a `black_box` or a callback, or under `max_calls`,")
        settings.refuse_integers(list(target.sites.integers))
        has_discrete = target.sites.discrete or target.sites.integers
        self._sums_out = not target.sites.integers if has_discrete else None
        if settings.max_calls and target.density.is_costly and settings.use_gradient is not False:
            if settings.use_gradient:
                raise ValueError(
                    "With a `black_box` or a `pure_callback`, `max_calls` needs the search that "
                    "saves calls, which has no gradients. Leave `use_gradient` at its default."
                )
            return traced_with(False)
        return target

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Any = None,
        model_args: tuple = (),
        model_kwargs: dict | None = None,
    ) -> State:
        """Fit the reference and start a chain, or one for each of a batch of keys."""
        if self._model is None and init_params is None:
            raise ValueError(
                "With `potential_fn`, SFS learns the shape of the parameters from `init_params`. "
                "Pass them, as in `mcmc.run(key, init_params=jnp.zeros(3))`."
            )

        # The chains of one call must share this object, to share a fit.
        model_kwargs = {} if model_kwargs is None else model_kwargs

        def start(one: Chain) -> State:
            return self._start(one, num_warmup, model_args, model_kwargs)

        chains = Chain(rng_key, init_params)
        if is_prng_key(rng_key):
            return start(chains)
        if is_traced(chains, model_args, model_kwargs):
            return jax.lax.map(start, chains)
        first = jax.tree.map(lambda x: x[0], init_params)
        # Such chains all evaluate until the slowest is done, which no count would show.
        if self._settings.max_calls and self._run(model_args, model_kwargs, first).target.meter:
            raise ValueError(_NO_CAP_HERE)
        states = [start(jax.tree.map(lambda x, i=i: x[i], chains)) for i in range(len(rng_key))]
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *states)

    def _start(self, one: Chain, num_warmup: int, args: tuple, kwargs: dict | None) -> State:
        _, data, target, starter, _ = run = self._run(args, kwargs, one.init_params)
        if self._is_restored or (self._started is not None and run is not self._started):
            self._account.open()
            self._is_restored = False
        self._started = run if run is self._latest or run is self._started else None
        request, traced = self._settings.request(num_warmup), is_traced(one, target.density)
        if self._settings.max_calls is not None:
            target.refuse_side_effects("max_calls")
            if traced:
                raise ValueError(_NO_CAP_HERE)
        if traced:
            require_the_host('A fit under `jit`, `vmap` or `chain_method="parallel"`')
        with fit_progress(self._progress_bar and not traced) as show:
            outcome = (
                starter.traced(one, request) if traced else starter.on_host(one, request, show)
            )
            state = self._scheme.start(outcome, target, one.key, num_warmup, show)
        self._fitted_data, self._fits_alone = None if traced else data, traced
        if traced:
            # With data that are traced, each call of the program is another run.
            is_shared = not has_tracer(target.density)
            jax.debug.callback(functools.partial(self._warn_of, is_shared), state.warmup_checks)
        else:
            self._warn_of(True, state.warmup_checks)
            if run is not self._looked_for_failures:
                self._looked_for_failures = run
                self._warn(failures.judge(target, outcome.plan.on_the_host()))
        return jax.tree.map(jnp.asarray, state) if traced else jax.device_put(state)

    def _reworded(self, found: list[findings.Finding]) -> list[findings.Finding]:
        if samples_integers := self._sums_out is False:
            found = integers.with_their_remedy(found)
        has_no_ladder = self._settings.max_calls or samples_integers
        lacking = ["tempering"] * bool(has_no_ladder) + ["chain_method"] * (not self._fits_alone)
        lacking += ["init_params", "mcmc.", "sample`"] * self._IS_IN_SAMPLE
        return findings.reworded(found, lacking, self._IS_IN_SAMPLE)

    def _warn(self, found: list[findings.Finding], is_shared: bool = True) -> None:
        announcer = self._announcing[1] if is_shared else findings.Announcer()
        announcer.warn(self._reworded(found), findings.MAX_WARNINGS - 1)

    def _warn_of(self, is_shared: bool, checks: dict[str, Any]) -> None:
        self._warn(warmup.judge(jax.tree.map(np.asarray, checks)), is_shared)

    def _warn_of_refusals(self) -> None:
        if self._account.refused:
            self._announcing[1].warn_of_worse(*self._reworded([budget.CALLS_WERE_REFUSED]))

    def _warn_of_few_changes(self, changes: Any, due: Any, count: Any) -> None:
        self._warn(mixing.judge_changes(int(changes), float(due), int(count)))

    def sample(self, state: Any, model_args: tuple, model_kwargs: dict | None) -> State:
        """Make the next draw."""
        if jnp.ndim(state.i) > 0:
            return jax.vmap(lambda one: self.sample(one, model_args, model_kwargs))(state)
        if not isinstance(state, self._scheme.state_type):
            raise ValueError(
                f"This state does not come from the {self._settings.scheme} scheme. Go on with "
                "the scheme that made it, or set `mcmc.post_warmup_state = None` to start anew."
            )
        target = self._run(model_args, model_kwargs, state.z).target
        if jax.tree.map(jnp.shape, state.z) != target.layout.tree_of_shapes():
            raise ValueError(
                "The model's latent sites differ from those of the state it is to go on from. "
                "Set `mcmc.post_warmup_state = None` to fit anew."
            )
        with full_precision():
            state = self._scheme.advance(state, target)
        watch.report(state, self._warn_of_few_changes)
        return state

    def postprocess_fn(self, model_args: tuple, model_kwargs: dict | None) -> Callable[[Any], Any]:
        """The map from unconstrained draws to the model's latent and deterministic sites."""
        if self._model is None:
            return lambda values: values
        # `MCMC` calls this at the start of every run, even one that skips `init`.
        run = self._run(model_args, model_kwargs)
        if None not in (self._fitted_data, run.data) and not is_traced():
            self._warn([warmup.OTHER_DATA] * (run.data != self._fitted_data))
        return run.target.constrain

    def get_diagnostics_str(self, state: Any) -> str:
        """The text beside NumPyro's progress bar."""
        if isinstance(state, EulerState):
            return f"{float(state.stein_ess):.0f} effective particles"
        if (run := self._latest) is not None:
            self._warn(self._onlooker.look(state, functools.partial(draws.names_in, run.target)))
        return str(self._account) if self._account.calls else f"{int(state.num_steps)} evaluations"

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "fitted_data": self._fitted_data,
            "sums_out": self._sums_out,
            "calls": (self._account.calls, self._account.refused),
            "arguments": dataclasses.asdict(self._settings)
            | {
                "model": self._model,
                "potential_fn": self._potential_fn,
                "init_strategy": self._init_strategy,
                "progress_bar": self._progress_bar,
                "start_from": self._earlier,
            },
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        check_format(stored["format_version"])
        SFS.__init__(self, **stored["arguments"])
        self._fitted_data = stored["fitted_data"]
        self._account.calls, self._account.refused = stored.get("calls", (0, 0))
        self._sums_out, self._is_restored = stored.get("sums_out"), True
        self._keeps_its_sum = bool(stored.get("sums_out", True))


def target_of(kernel: SFS, args: tuple, kwargs: dict, example: Any) -> Target:
    """The posterior that a kernel samples, given the model's arguments and one of its draws."""
    target = kernel._run(args, kwargs, example).target
    return target if target.model is None or example is None else target.as_stored(example)


def voice_of(kernel: SFS, args: tuple, kwargs: dict, example: Any) -> tuple[Any, Callable]:
    """The announcer of that run, and what puts findings in the words of the kernel's caller."""
    return kernel._run(args, kwargs, example).announcer, kernel._reworded


def _same_objects(first: tuple, second: tuple) -> bool:
    return list(map(id, first)) == list(map(id, second))
