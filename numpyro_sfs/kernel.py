"""`SFS`: the kernel that joins the samplers to NumPyro's `MCMC`."""

import dataclasses
import threading
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from numpyro_sfs.chains.earlier import offered_by
from numpyro_sfs.chains.session import NO_CAP_HERE, Session, trace_target
from numpyro_sfs.chains.settings import Settings, Setup
from numpyro_sfs.chains.starting import Chain
from numpyro_sfs.checks import warmup
from numpyro_sfs.checks.findings import Announcer
from numpyro_sfs.core.device import full_precision
from numpyro_sfs.costly.account import Account
from numpyro_sfs.jaxprs.compiling import has_tracer, is_traced
from numpyro_sfs.model import arguments
from numpyro_sfs.state import FORMAT_VERSION, EulerState, State, check_format


class _Call(NamedTuple):
    """A session, and the arguments that it was made for."""

    identity: tuple
    data: bytes | None
    session: Session


class SFS(MCMCKernel):
    """The Schrödinger-Föllmer sampler, for posteriors that may have several modes.

    Use it where you would use `NUTS`:

        mcmc = MCMC(SFS(model, beta=2), num_warmup=1000, num_samples=1000, num_chains=4)

    `num_warmup` sets how hard the search for modes works. One fit serves all the chains.

    Args:
        model: A NumPyro model. Give this or `potential_fn`.
        potential_fn: Minus the log density of a pytree of unconstrained values. `MCMC.run` then
            needs `init_params`. With no prior to start from, the search needs `starts`.
        beta: The temperature. It widens the tails of the reference, and the search on sites with
            no proper prior. In the Euler scheme it is the variance of the diffusion.
        scheme: `"guided"` is exact. `"euler"` is the published sampler, which is biased.
        num_steps: Times along the diffusion. By default warm-up chooses; 1,000 for Euler.
        num_particles: Fresh points at each time. By default warm-up chooses; 200 for Euler.
        use_gradient: `None` uses gradients if the model has them, `False` never differentiates,
            and `True` refuses a model that has none.
        init_strategy: One of NumPyro's. Its point joins the starts of the search.
        max_memory_mb: The model is evaluated on as many points at once as fit in this. It also
            sets the room for modes, if they are more than some dozens.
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
        starts: For a `potential_fn`, points that cover the region where modes may lie: a pytree
            like `init_params`, with a leading axis of two or more. Each coordinate's starts are
            spread as these are, so two corners give a box. By default they lie within about ±8.
    """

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
        starts: Any = None,
    ) -> None:
        if (model is None) == (potential_fn is None):
            raise ValueError(
                "SFS needs exactly one of `model` and `potential_fn`, and got "
                f"{'neither' if model is None else 'both'}. Call `SFS(model)` or "
                "`SFS(potential_fn=...)`."
            )
        if not callable(potential_fn if model is None else model):
            raise TypeError(
                "Pass the function itself, as in `SFS(model)`, and not its result. A model of PyMC "
                "or Bambi goes to `numpyro_sfs.sample`."
            )
        if start_from is not None and (model is None or scheme != "guided"):
            raise ValueError("`start_from` needs a `model`, and the default `scheme`.")
        if starts is not None and model is not None:
            raise ValueError(
                "`starts` is for a `potential_fn`. A model's search starts from its prior, and "
                "`start_from` or `init_strategy` can add to that."
            )
        earlier = None if start_from is None else offered_by(start_from)
        settings = Settings(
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
        self._setup = Setup(
            model, potential_fn, init_strategy, progress_bar, earlier, settings, starts
        )
        # `MCMC` may draw with a program of an earlier run, so all runs are charged to this.
        self._account = Account(settings.max_calls)
        # `MCMC` has a new dictionary of keyword arguments for each run, which is known by its id.
        self._charged: set[int] = set()
        self._closed_accounts: dict[int, Account] = {}
        self._announcing: tuple[tuple, Announcer] = (), Announcer()
        self._is_restored = False  # with the calls of an earlier run
        self._fitted_data: bytes | None = None
        self._sums_out: bool | None = None  # the discrete sites, when the data were last known
        self._keeps_its_sum = False  # however slow, since a stored run was made with it
        self._latest: _Call | None = None
        self._started: _Call | None = None
        self._last_evaluations: Array | None = None
        self._lock = threading.RLock()

    @property
    def model(self) -> Callable[..., Any] | None:
        """The model, or None for a potential function."""
        return self._setup.model

    @property
    def sample_field(self) -> str:
        """The field of the state that holds the draw."""
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        """The fields that `MCMC` keeps for every draw."""
        return self._setup.settings.chosen_scheme.default_fields

    @property
    def _sample_fn(self) -> Callable[..., State]:
        # Without this, `MCMC` would fit again before it goes on from a state.
        return self.sample

    def _session(self, account: Account, announcer: Announcer, *arguments: Any) -> Session:
        # Data that are being traced cannot show again what the chains' state was made for.
        sums_out = self._sums_out if has_tracer(arguments[:2]) else None
        target = trace_target(
            self._setup, account, *arguments, sums_out=sums_out, minds_time=not self._keeps_its_sum
        )
        return Session(self._setup, target, account, announcer)

    def _call(self, args: tuple, kwargs: dict | None, example: Any = None) -> _Call:
        with self._lock:
            # `MCMC` hands every chain of one run the same two objects, and the next run new ones.
            identity, latest = (args, kwargs, *jax.tree.leaves((args, kwargs))), self._latest
            # But it draws with those of an earlier run, if it has compiled for the same arrays.
            for known in (latest, self._started):
                if known is not None and _same_objects(identity, known.identity):
                    return known
            data = arguments.digest(args, kwargs)
            if not (has_tracer(identity) or _same_objects(identity, self._announcing[0])):
                self._announcing = identity, Announcer()
                self._charged.add(id(kwargs))
                self._closed_accounts.pop(id(kwargs), None)
            session = self._session(self._account, self._announcing[1], args, kwargs, example)
            same_arrays = latest is not None and _same_objects(identity[2:], latest.identity[2:])
            if latest is not None and same_arrays and data not in (None, latest.data):
                session.voice.warn_early([warmup.CHANGED_MODEL])
            call, sites = _Call(identity, data, session), session.target.sites
            self._sums_out = not sites.integers if sites.discrete or sites.integers else None
            if kwargs is not None and not is_traced(identity, session.target.density):
                self._latest = call
            return call

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Any = None,
        model_args: tuple = (),
        model_kwargs: dict | None = None,
    ) -> State:
        """Fit the reference and start a chain, or one for each of a batch of keys."""
        if self.model is None and init_params is None:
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
        if (
            self._account.max_calls
            and self._call(model_args, model_kwargs, first).session.target.meter
        ):
            raise ValueError(NO_CAP_HERE)
        states = [start(jax.tree.map(lambda x, i=i: x[i], chains)) for i in range(len(rng_key))]
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *states)

    def _start(self, one: Chain, num_warmup: int, args: tuple, kwargs: dict | None) -> State:
        call = self._call(args, kwargs, one.init_params)
        if self._is_restored or (self._started is not None and call is not self._started):
            earlier, self._charged = self._charged - {id(kwargs)}, {id(kwargs)}
            self._closed_accounts |= dict.fromkeys(
                earlier, dataclasses.replace(self._account, listener=None)
            )
            self._account.open()
            self._is_restored = False
        self._started = call if call is self._latest or call is self._started else None
        state = call.session.start(one, num_warmup)
        self._fitted_data = call.data
        return state

    def sample(self, state: Any, model_args: tuple, model_kwargs: dict | None) -> State:
        """Make the next draw."""
        if jnp.ndim(state.i) > 0:
            return jax.vmap(lambda one: self.sample(one, model_args, model_kwargs))(state)
        settings: Any = self._setup.settings
        if not isinstance(state, settings.chosen_scheme.state_type):
            raise ValueError(
                f"This state does not come from the {settings.scheme} scheme. Go on with "
                "the scheme that made it, or set `mcmc.post_warmup_state = None` to start anew."
            )
        session = self._call(model_args, model_kwargs, state.z).session
        if jax.tree.map(jnp.shape, state.z) != session.target.layout.tree_of_shapes():
            raise ValueError(
                "The model's latent sites differ from those of the state it is to go on from. "
                "Set `mcmc.post_warmup_state = None` to fit anew."
            )
        with full_precision():
            return session.scheme.advance(state, session.target)

    def postprocess_fn(self, model_args: tuple, model_kwargs: dict | None) -> Callable[[Any], Any]:
        """The map from unconstrained draws to the model's latent and deterministic sites."""
        if self.model is None:
            return lambda values: values
        # `MCMC` calls this at the start of every run, even one that skips `init`.
        _, data, session = self._call(model_args, model_kwargs)
        if None not in (self._fitted_data, data):
            session.voice.warn_early([warmup.OTHER_DATA] * (data != self._fitted_data))
        return session.target.constrain

    def get_diagnostics_str(self, state: Any) -> str:
        """The text beside NumPyro's progress bar."""
        if isinstance(state, EulerState):
            return f"{float(state.stein_ess):.0f} effective particles"
        if self._account.calls:
            return str(self._account)
        # Those of the draw before, so that Python can prepare the next while this one is made.
        shown, self._last_evaluations = self._last_evaluations, state.num_steps
        return f"{int(state.num_steps if shown is None else shown)} evaluations"

    def __getstate__(self) -> dict[str, Any]:
        given = self._setup._asdict()
        settings = given.pop("settings")
        return {
            "format_version": FORMAT_VERSION,
            "fitted_data": self._fitted_data,
            "sums_out": self._sums_out,
            "calls": (self._account.calls, self._account.refused),
            "arguments": given | dataclasses.asdict(settings),
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        check_format(stored["format_version"])
        SFS.__init__(self, **stored["arguments"])
        self._fitted_data = stored["fitted_data"]
        self._account.calls, self._account.refused = stored.get("calls", (0, 0))
        self._sums_out, self._is_restored = stored.get("sums_out"), True
        self._keeps_its_sum = bool(stored.get("sums_out", True))


def setup_of(model: Callable[..., Any], **options: Any) -> Setup:
    """The arguments of `SFS`, checked."""
    return SFS(model, **options)._setup


def session_of(kernel: SFS, args: tuple, kwargs: dict, example: Any) -> Session:
    """That of a run, given the model's arguments as `MCMC` has them, and one of its draws."""
    if (account := kernel._closed_accounts.get(id(kwargs))) is not None:
        return kernel._session(account, Announcer(), args, kwargs, example)
    return kernel._call(args, kwargs, example).session


def _same_objects(first: tuple, second: tuple) -> bool:
    return list(map(id, first)) == list(map(id, second))
