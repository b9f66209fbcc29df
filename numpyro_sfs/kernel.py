"""`SFS`: the kernel that joins the samplers to NumPyro's `MCMC`."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from numpyro_sfs import noise
from numpyro_sfs.chains import euler, guided
from numpyro_sfs.checks import findings, warmup
from numpyro_sfs.model import arguments
from numpyro_sfs.model.target import Target, from_model, from_potential
from numpyro_sfs.progress import fit_progress
from numpyro_sfs.settings import Settings
from numpyro_sfs.staging import is_traced
from numpyro_sfs.state import FORMAT_VERSION, EulerState, GuidedState, check_format
from numpyro_sfs.warmup.fit import NoMassError, fit
from numpyro_sfs.warmup.start import Origin

State = GuidedState | EulerState

# The Euler scheme is judged against a search of the usual effort, whatever `num_warmup` is.
_EULER_SEARCH_EFFORT = 1000


class _Traced(NamedTuple):
    """A target, and the arguments that it was traced with."""

    identity: tuple
    data: bytes | None
    target: Target


class SFS(MCMCKernel):
    """The Schrödinger-Föllmer sampler, for posteriors that may have several modes.

    Use it where you would use `NUTS`:

        mcmc = MCMC(SFS(model, beta=2), num_warmup=1000, num_samples=1000, num_chains=4)

    `num_warmup` sets how hard each chain searches for modes.

    Args:
        model: A NumPyro model. Give this or `potential_fn`.
        potential_fn: Minus the log density of a pytree of unconstrained values. `MCMC.run` then
            needs `init_params`.
        beta: The temperature. It widens the tails of the reference, and the search on sites with
            no proper prior. In the Euler scheme it is the variance of the diffusion.
        scheme: `"guided"` is exact. `"euler"` is the published sampler, which is biased.
        num_steps: Times along the diffusion. By default warm-up chooses; 1,000 for Euler.
        num_particles: Fresh points at each time. By default 16; 200 for Euler.
        use_gradient: `None` uses gradients if the model has them, `False` never differentiates,
            and `True` refuses a model that has none.
        init_strategy: One of NumPyro's. Its point joins the starts of the search.
        max_memory_mb: The model is evaluated on as many points at once as fit in this.
        progress_bar: Show the progress of the fit, in a terminal or a notebook.
        drift: For Euler, the `"stein"` or the `"gradient"` form of the drift.
        fresh_particles: For Euler, draw new vectors at every step, as Huang et al. do.
        rho: For Euler, mix this share of N(0, βI) into the target. Needs `log_normalizer`.
        log_normalizer: The log of the target's normalising constant.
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
    ) -> None:
        if (model is None) == (potential_fn is None):
            raise ValueError(
                "SFS needs exactly one of `model` and `potential_fn`, and got "
                f"{'neither' if model is None else 'both'}. Call `SFS(model)` or "
                "`SFS(potential_fn=...)`."
            )
        if not callable(potential_fn if model is None else model):
            raise TypeError("Pass the function itself, as in `SFS(model)`, and not its result.")
        self._model, self._potential_fn = model, potential_fn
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
        )
        self._fitted_data: bytes | None = None
        self._latest: _Traced | None = None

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
        if self._settings.scheme == "euler":
            return "z", "potential_energy", "log_weight", "stein_ess", "record"
        return "z", "potential_energy", "accept_prob", "diverging", "record"

    @property
    def _sample_fn(self) -> Callable[..., State]:
        # Without this, `MCMC` would fit again before it goes on from a state.
        return self.sample

    def _target(self, args: tuple, kwargs: dict | None, example: Any = None) -> Target:
        # `MCMC` hands every chain of one run the same two objects, and the next run new ones.
        identity, latest = (args, kwargs, *jax.tree.leaves((args, kwargs))), self._latest
        if latest is not None and _same_objects(identity, latest.identity):
            return latest.target
        data = arguments.digest(args, kwargs)
        same_arrays = latest is not None and _same_objects(identity[2:], latest.identity[2:])
        if latest is not None and same_arrays and data not in (None, latest.data):
            findings.warn([warmup.CHANGED_MODEL])
        settings = self._settings
        options = settings.beta, settings.use_gradient, settings.max_memory_mb
        if self._potential_fn is not None:
            target = from_potential(self._potential_fn, example, *options)
        else:
            assert self._model is not None
            target = from_model(arguments.bound(self._model, args, kwargs), *options)
        if kwargs is not None and not is_traced(identity, target.density):
            self._latest = _Traced(identity, data, target)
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

        def start(chain: tuple[Array, Any]) -> State:
            return self._start(chain[0], num_warmup, chain[1], model_args, model_kwargs)

        chains = rng_key, init_params
        if is_prng_key(rng_key):
            return start(chains)
        if is_traced(chains, model_args, model_kwargs):
            return jax.lax.map(start, chains)
        # One after another, the chains share every compiled stage.
        states = [start(jax.tree.map(lambda x, i=i: x[i], chains)) for i in range(len(rng_key))]
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *states)

    def _start(
        self, key: Array, num_warmup: int, init_params: Any, args: tuple, kwargs: dict | None
    ) -> State:
        settings, is_euler = self._settings, self._settings.scheme == "euler"
        target = self._target(args, kwargs, init_params)
        guess = target.guess(key, init_params, self._init_strategy)
        with fit_progress(self._progress_bar and not is_traced(key, target.density)) as report:
            try:
                fitted = fit(
                    noise.stream_of(key),
                    target.density,
                    Origin(target.draw_prior, guess, settings.beta),
                    _EULER_SEARCH_EFFORT if is_euler else num_warmup,
                    settings.guided_particles,
                    None if is_euler else settings.num_steps,
                    report,
                )
            except NoMassError:
                raise ValueError(warmup.NO_MASS) from None
            state: State
            if is_euler:
                report("running pilot paths", 0.0)
                state = euler.start(
                    fitted, target.density, target.layout, settings.euler, key, num_warmup
                )
            else:
                state = guided.start(fitted, target.layout, key, num_warmup)
        self._fitted_data = arguments.digest(args, kwargs)
        if is_traced(state):
            jax.debug.callback(_warn_of, state.warmup_checks)
        else:
            _warn_of(state.warmup_checks)
        return state

    def sample(self, state: Any, model_args: tuple, model_kwargs: dict | None) -> State:
        """Make the next draw."""
        if jnp.ndim(state.i) > 0:
            return jax.vmap(lambda one: self.sample(one, model_args, model_kwargs))(state)
        settings = self._settings
        if isinstance(state, EulerState) != (settings.scheme == "euler"):
            raise ValueError(
                f"This state does not come from the {settings.scheme} scheme. Go on with the "
                "scheme that made it, or set `mcmc.post_warmup_state = None` to start anew."
            )
        target = self._target(model_args, model_kwargs, state.z)
        if jax.tree.map(jnp.shape, state.z) != target.layout.tree_of_shapes():
            raise ValueError(
                "The model's latent sites differ from those of the state it is to go on from. "
                "Set `mcmc.post_warmup_state = None` to fit anew."
            )
        if isinstance(state, EulerState):
            return euler.advance(state, target.density, target.layout, settings.euler)
        return guided.advance(state, target.density, target.layout, settings.guided_particles)

    def postprocess_fn(self, model_args: tuple, model_kwargs: dict | None) -> Callable[[Any], Any]:
        """The map from unconstrained draws to the model's latent and deterministic sites."""
        if self._model is None:
            return lambda values: values
        # `MCMC` calls this at the start of every run, even one that skips `init`.
        if self._fitted_data is not None and not is_traced():
            data = arguments.digest(model_args, model_kwargs)
            if data is not None and data != self._fitted_data:
                findings.warn([warmup.OTHER_DATA])
        return self._target(model_args, model_kwargs).constrain

    def get_diagnostics_str(self, state: Any) -> str:
        """The text beside NumPyro's progress bar."""
        if isinstance(state, EulerState):
            return f"{float(state.stein_ess):.0f} effective particles"
        return f"{int(state.num_steps)} evaluations"

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "fitted_data": self._fitted_data,
            "arguments": dataclasses.asdict(self._settings)
            | {
                "model": self._model,
                "potential_fn": self._potential_fn,
                "init_strategy": self._init_strategy,
                "progress_bar": self._progress_bar,
            },
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        check_format(stored["format_version"])
        SFS.__init__(self, **stored["arguments"])
        self._fitted_data = stored["fitted_data"]


def _same_objects(first: tuple, second: tuple) -> bool:
    return list(map(id, first)) == list(map(id, second))


def _warn_of(checks: dict[str, Any]) -> None:
    findings.warn(warmup.judge(jax.tree.map(np.asarray, checks)))
