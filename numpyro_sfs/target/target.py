"""A model with its data, or a potential function, as a flat density with a way to start."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.infer.util import constrain_fn, initialize_model, potential_energy

from numpyro_sfs.density import Density
from numpyro_sfs.staging import light_stage
from numpyro_sfs.target import sites as model_sites
from numpyro_sfs.target.layout import Layout
from numpyro_sfs.target.program import Code, Program, bytes_per_call, trace_program
from numpyro_sfs.warmup.start import flat_sd

# Warm-up holds a few thousand points at once, which here comes to about 2 GB.
MAX_DIMENSION = 5000
# A gradient needs the forward values, and about as much again on the way back.
_GRADIENT_MEMORY_FACTOR = 2


@light_stage
def _call(program: Program, inputs: Any) -> Any:
    return program(inputs)


def _key_shape() -> Any:
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))


def _refusal(code: Code, transform: Callable) -> Exception | None:
    """Why JAX cannot apply `transform` to a scalar program, or None if it can."""
    constants, (point,) = code.shapes()
    try:
        jax.eval_shape(
            lambda c, x: transform(lambda y: code.evaluate(c, y)[0], x), constants, point
        )
    except (ValueError, TypeError, NotImplementedError) as error:
        return error
    return None


@functools.lru_cache(maxsize=16)
def _gradient_refusal(code: Code) -> Exception | None:
    return _refusal(code, lambda f, x: jax.grad(f)(x))


@functools.lru_cache(maxsize=16)
def _can_batch(code: Code, differentiable: bool) -> bool:
    def batched(function: Callable, point: Array) -> Any:
        both = jax.value_and_grad(function) if differentiable else function
        return jax.vmap(both)(jnp.stack([point, point]))

    # Only a host callback can lack a batching rule and still have run.
    return not code.has_callback or _refusal(code, batched) is None


def batch_size_for(code: Code, max_memory_mb: float) -> int:
    """How many calls of a program fit under the memory cap at once."""
    each = _GRADIENT_MEMORY_FACTOR * bytes_per_call(code.jaxpr) + 1
    return max(1, int(max_memory_mb * 2**20 // each))


def _as_density(program: Program, use_gradient: bool | None, max_memory_mb: float) -> Density:
    refusal = None if use_gradient is False else _gradient_refusal(program.code)
    if use_gradient and refusal is not None:
        raise ValueError(
            "Gradients were asked for, but JAX cannot differentiate this model. Leave "
            "`use_gradient` and `drift` at their defaults, which need none."
        ) from refusal
    differentiable = use_gradient is not False and refusal is None
    batches = _can_batch(program.code, differentiable)
    return Density(
        program, differentiable, batch_size_for(program.code, max_memory_mb) if batches else 1
    )


def _checked_layout(tree: Any) -> Layout:
    layout = Layout.of(tree)
    if not 0 < layout.dimension <= MAX_DIMENSION:
        raise ValueError(
            f"The target has {layout.dimension} unconstrained dimensions, and SFS supports 1 to "
            f"{MAX_DIMENSION}. Integrate some parameters out, or use NUTS."
        )
    return layout


@dataclasses.dataclass(frozen=True)
class Target:
    """What the samplers need to know of a posterior."""

    layout: Layout
    density: Density
    draw_prior: Program
    sites: model_sites.Sites
    model: Callable[[], Any] | None = None  # with its arguments bound
    marginal_model: Callable[[], Any] | None = None  # and with its discrete sites enumerated

    @functools.cached_property
    def _constrain(self) -> Program:
        vector = jax.ShapeDtypeStruct((self.layout.dimension,), jnp.result_type(float))
        # Replaying the model is right even where one site's support depends on another's value.
        replay = functools.partial(
            constrain_fn, self.marginal_model, (), {}, return_deterministic=True
        )
        return trace_program(replay, jax.eval_shape(self.layout.unflatten, vector))[0]

    def constrain(self, values: Any) -> Any:
        """The model's latent and deterministic sites, from unconstrained values."""
        return values if self.model is None else _call(self._constrain, values)

    def circular_coordinates(self) -> np.ndarray:
        """The indices in the flat vector of the sites that are angles."""
        indices = self.layout.unflatten(np.arange(self.layout.dimension))
        return np.array([i for name in self.sites.circular for i in indices[name].flat], int)

    def guess(self, key: Array, init_params: Any, init_strategy: Callable | None) -> Array:
        """The user's starting point as a flat vector, with NaN where there is none."""
        dtype = jnp.result_type(float)
        blank = np.full(self.layout.dimension, np.nan, dtype)
        if self.model is None:
            return self.layout.flatten(init_params)
        if init_params is None and init_strategy is None:
            return jnp.asarray(blank)
        values = self.layout.unflatten(blank)
        if init_strategy is not None:
            model, strategy = self.model, init_strategy
            start, _ = trace_program(
                lambda k: model_sites.unconstrained_values(
                    model_sites.trace_start(model, strategy, k)
                ),
                key,
            )
            values = _call(start, key)
        for name, value in (init_params or {}).items():
            if name not in values or jnp.shape(value) != jnp.shape(values[name]):
                shapes = {site: jnp.shape(x) for site, x in values.items()}
                raise ValueError(
                    f"`init_params` has '{name}' of shape {jnp.shape(value)}, which the model "
                    f"does not. Give unconstrained values with these names and shapes: {shapes}."
                )
            values[name] = value
        return self.layout.flatten(values)


def _enumerated(model: Callable[[], Any], sites: model_sites.Sites) -> Callable[[], Any]:
    try:
        from numpyro.contrib.funsor import config_enumerate, enum
    except ImportError as error:
        raise ImportError(
            f"Summing out the discrete sites {sites.discrete} needs funsor: `pip install funsor`."
        ) from error
    # NumPyro's own set-up refuses a model whose plates would make the sum wrong.
    trace_program(
        lambda key: initialize_model(key, model, validate_grad=False).param_info.z, _key_shape()
    )
    return enum(config_enumerate(model), -sites.plate_nesting - 1)


def _flat_program(log_density: Callable[[Any], Array], layout: Layout) -> Program:
    vector = jax.ShapeDtypeStruct((layout.dimension,), jnp.result_type(float))

    def flat(point: Array) -> Array:
        value = jnp.asarray(log_density(layout.unflatten(point)), point.dtype)
        if value.size != 1:
            raise ValueError(
                f"`potential_fn` must return one number, not shape {value.shape}. Sum its terms."
            )
        return value.reshape(())

    return trace_program(flat, vector)[0]


def from_model(
    model: Callable[[], Any], beta: float, use_gradient: bool | None, max_memory_mb: float
) -> Target:
    """The posterior of a model whose arguments are bound."""
    model, found = model_sites.ProperPlaceholders(model), []

    def draw_prior(key: Array) -> Array:
        trace = model_sites.trace_start(model, model_sites.from_prior(flat_sd(beta)), key)
        sites = model_sites.describe(trace)
        values = model_sites.unconstrained_values(trace)
        found.append((sites, _checked_layout(values)))
        return found[0][1].flatten(values)

    prior, _ = trace_program(draw_prior, _key_shape())
    sites, layout = found[0]
    summed = _enumerated(model, sites) if sites.discrete else model

    def marginal_model() -> Any:
        # The seed serves `numpyro.param` sites and modules that initialise themselves at random.
        return handlers.seed(summed, 0)()

    program = _flat_program(
        lambda values: -potential_energy(marginal_model, (), {}, values, bool(sites.discrete)),
        layout,
    )
    density = _as_density(program, use_gradient, max_memory_mb)
    return Target(layout, density, prior, sites, model, marginal_model)


def from_potential(
    potential_fn: Callable[[Any], Array],
    example: Any,
    use_gradient: bool | None,
    max_memory_mb: float,
) -> Target:
    """The density exp(-potential_fn) on pytrees shaped like `example`."""
    layout = _checked_layout(example)
    program = _flat_program(lambda values: -potential_fn(values), layout)
    no_prior, _ = trace_program(lambda _: jnp.full(layout.dimension, math.nan), _key_shape())
    density = _as_density(program, use_gradient, max_memory_mb)
    return Target(layout, density, no_prior, model_sites.Sites())
