"""A model with its data, or a potential function, as a flat density with a way to start."""

import contextlib
import dataclasses
import functools
import importlib
import math
from collections.abc import Callable, Iterable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.infer.util import constrain_fn, initialize_model, potential_energy

from numpyro_sfs.core.density import Density
from numpyro_sfs.core.space import Space
from numpyro_sfs.costly.account import Account
from numpyro_sfs.costly.ledger import Ledger
from numpyro_sfs.fit.search.starts import flat_sd
from numpyro_sfs.interaction.caller import warn_caller
from numpyro_sfs.jaxprs import cancellation
from numpyro_sfs.jaxprs.compiling import has_tracer
from numpyro_sfs.jaxprs.program import Program, trace_program
from numpyro_sfs.model import enumerated, integers, proper, starts
from numpyro_sfs.model.backward_sampling import discrete_draws
from numpyro_sfs.model.culprits import blame_a_discrete_site
from numpyro_sfs.model.gradient import trace_density
from numpyro_sfs.model.layout import Layout, named_sites
from numpyro_sfs.model.simplex import ExactSimplices
from numpyro_sfs.model.sites import (
    FOR_A_POTENTIAL,
    Sites,
    deterministic_at,
    inspect,
    seeded,
    with_default_key,
)
from numpyro_sfs.model.summing import is_a_true_sum
from numpyro_sfs.model.switched_off import FiniteSlopes
from numpyro_sfs.structure.shapes import SiteShape

# Warm-up holds a few thousand points at once, which here comes to about 2 GB.
MAX_DIMENSION = 5000
# What a callback does cannot be seen. This is about a millisecond's work.
_CALLBACK_COST = 2e7


def _checked(layout: Layout) -> Layout:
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
    beta: float
    max_memory_mb: float
    sites: Sites = Sites()  # noqa: RUF009
    model: Callable[[], Any] | None = None  # with its arguments bound
    marginal_model: Callable[[], Any] | None = None  # and with its discrete sites enumerated
    ledger: Ledger | None = None
    has_exact_simplices: bool = False  # see `simplex.py`
    is_misread: bool = False  # its enumeration is not the sum over its discrete sites
    given_starts: np.ndarray | None = None  # for a potential function, with each column in order

    @functools.cached_property
    def with_numpyros_simplices(self) -> "Target":
        """The target as checkpoints of format 1 knew it."""
        if self.model is None or not self.has_exact_simplices:
            return self
        options = self.beta, False, self.max_memory_mb, self.ledger
        return from_model(self.model, *options, not self.sites.integers, exact_simplices=False)

    def as_stored(self, names: Iterable[str]) -> "Target":
        """For a run with these latent sites, which may have treated the discrete otherwise."""
        sums_out = not {*self.sites.discrete, *self.sites.integers} & set(names)
        if not (self.sites.integers if sums_out else self.sites.discrete):
            return self
        assert self.model is not None
        other = from_model(self.model, self.beta, None, self.max_memory_mb, self.ledger, sums_out)
        is_misread = sums_out and not is_a_true_sum(self.model, other.sites, self.ledger)
        return dataclasses.replace(other, is_misread=is_misread)

    @functools.cached_property
    def space(self) -> Space | None:
        """For a model whose discrete sites are sampled."""
        if self.model is None or not self.sites.integers:
            return None
        parts = self.model, self.sites, self.has_exact_simplices

        def terms(point: Array) -> Array:
            return jnp.concatenate(integers.log_terms(*parts, self.layout.unflatten(point)))

        vector = jax.ShapeDtypeStruct((self.layout.dimension,), jnp.result_type(float))
        runs = tuple((x.indices.size, x.name in self.sites.integers) for x in self.site_shapes)
        program, _ = trace_program(terms, vector, ledger=self.ledger)
        return Space(self.density, program, runs, self.ranges)

    @property
    def ranges(self) -> np.ndarray:
        """See `integers.ranges_of`."""
        return integers.ranges_of(self.sites, self.layout)

    @property
    def is_whole(self) -> np.ndarray:
        """For each coordinate."""
        return np.isfinite(self.ranges[0])

    def constrain_as_numpyro(self, values: Any) -> Any:
        """The sites as checkpoints of format 1 hold them, with the grids of an enumeration."""
        if self.marginal_model is None or not self.sites.discrete:
            return self.with_numpyros_simplices.constrain(values)

        def replay(values: dict[str, Array]) -> dict[str, Array]:
            return constrain_fn(self.marginal_model, (), {}, values, return_deterministic=True)

        return trace_program(replay, values, ledger=self.ledger)[0].run(values)

    @property
    def program(self) -> Program:
        """That of the density."""
        return cast(Program, self.density.function)

    @functools.cached_property
    def cost(self) -> float:
        """See `Problem.cost`."""
        return _CALLBACK_COST * self.density.is_costly + self.program.price + 1

    @functools.cached_property
    def rounding(self) -> Density:
        """See `Problem.cancellation`."""
        return cancellation.rounding_of(self.density)

    @property
    def meter(self) -> Account | None:
        """Under a cap, what counts the evaluations of a model that makes no calls of its own."""
        account = self.ledger.account if self.ledger else None
        return account if account and account.max_calls and not self.density.is_costly else None

    def refuse_side_effects(self, option: str) -> None:
        """Raises if the model has calls that this option could not govern."""
        if self.program.code.has_side_effects:
            raise ValueError(
                f"The calls of an `io_callback` are neither counted nor saved, so `{option}` would "
                "not hold. Wrap the function in `numpyro_sfs.black_box` instead."
            )

    @functools.cached_property
    def draw_prior(self) -> Program | None:
        """A stream in, a flat draw out. A potential function has at most its user's starts."""
        if self.model is None:
            return None if self.given_starts is None else starts.spread_program(self.given_starts)
        return starts.prior_program(self.model, self.layout, flat_sd(self.beta), self.ledger)

    def deterministic_sites(self, latent: dict[str, Array]) -> dict[str, Array]:
        """From constrained values, in a model with no discrete site."""
        assert self.model is not None
        return deterministic_at(self.model, latent)

    def redrawn_sites(self, found: dict[str, Array]) -> list[str]:
        """Those among all the sites at a point that depend on a summed-out one."""
        if self.model is None or not self.sites.discrete:
            return []
        latent = {name: found[name] for name in self.layout.tree_of_shapes()}
        return enumerated.dependent_sites(self.model, self.sites, latent)

    def _given_the_posterior(
        self, found: dict[str, Array], values: dict[str, Array]
    ) -> dict[str, Array]:
        """A replay draws the discrete sites from their prior, so their dependants are redrawn."""
        assert self.model is not None
        latent = {name: found[name] for name in values}
        if not (names := self.redrawn_sites(found)):
            return found
        others = {name: value for name, value in found.items() if name not in names}
        try:
            discrete = discrete_draws(self.model, self.sites, latent, self.layout.flatten(values))
            drawn = deterministic_at(seeded(self.model), latent | discrete)
        except Exception as error:  # a stored run's sum may be a wrong one
            warn_caller(
                f"The deterministic sites {names} are left out. They depend on discrete sites, "
                f"which are summed out and could not be drawn, because of {error!r}"
            )
            return others
        return others | {name: drawn[name] for name in names}

    @functools.cached_property
    def constraining(self) -> Program:
        """The program behind `constrain`."""

        def replay(values: dict[str, Array]) -> dict[str, Array]:
            assert self.model is not None
            # Replaying the model is right even where one site's support depends on another's value.
            # It is not enumerated, since an enumerated `scan` leaves out its first step.
            model = seeded(self.model) if self.sites.discrete else with_default_key(self.model)
            model, whole, values = integers.with_integers(model, self.sites, values)
            exact = ExactSimplices(model, values, weighs=False)
            recorder = handlers.trace(exact if self.has_exact_simplices else model)
            found = constrain_fn(recorder, (), {}, values, return_deterministic=True)
            if self.sites.discrete and found.keys() - values.keys():
                found = self._given_the_posterior(found, values)
            given = seeded(self.model), self.sites, recorder.trace, values
            return found | whole | proper.predictive_placeholders(*given)

        vector = jax.ShapeDtypeStruct((self.layout.dimension,), jnp.result_type(float))
        return trace_program(
            replay, jax.eval_shape(self.layout.unflatten, vector), ledger=self.ledger
        )[0]

    def constrain(self, values: Any) -> Any:
        """The model's latent and deterministic sites, from unconstrained values."""
        return values if self.model is None else self.constraining.run(values)

    def latent_sites(self, position: Array) -> dict[str, Array]:
        """Their values, with a draw of those that are summed out."""
        assert self.model is not None
        values = self.layout.unflatten(position)
        latent = {name: x for name, x in self.constrain(values).items() if name in values}
        if not self.sites.discrete:
            return latent
        return latent | discrete_draws(self.model, self.sites, latent, position)

    def constrain_many(self, positions: np.ndarray) -> Any:
        """The same for the rows of a matrix, under the memory cap."""
        values = jax.tree.map(lambda i: positions[:, i], self.layout.indices())
        if self.model is None:
            return values
        return self.constraining.map(self.max_memory_mb, values)

    @functools.cached_property
    def site_shapes(self) -> tuple[SiteShape, ...]:
        """Where each site lies in the flat vector."""
        indices = named_sites(self.layout.indices())
        return tuple(
            SiteShape(name, own, name in self.sites.simplices, name in self.sites.intervals)
            for name, own in indices.items()
        )

    def coordinates_of(self, names: Iterable[str]) -> np.ndarray:
        """The indices of these sites in the flat vector."""
        indices = self.layout.indices()
        return np.array([i for name in names for i in indices[name].flat], int)

    def positions_of(self, draws: dict[str, np.ndarray]) -> Any:
        """Draws of some sites, as rows. The other sites are drawn from their priors."""
        assert self.model is not None
        shapes = self.constraining.output_shapes()
        shapes = {name: shapes[name].shape for name in self.layout.tree_of_shapes()}
        # A container may have had to spell a site otherwise.
        known = {name: draws.get(name, draws.get(name.replace("/", "."))) for name in shapes}
        fitting = {k: x for k, x in known.items() if x is not None and x.shape[1:] == shapes[k]}
        if not fitting:
            raise ValueError(
                f"`start_from` has draws of {list(draws)}, and none of them is a latent site of "
                f"this model, in its shape: {shapes}. Pass a result of a like model."
            )
        streams = np.arange(2 * len(next(iter(fitting.values()))), dtype=np.uint32).reshape(-1, 2)
        function = starts.position_function(self.model, self.layout, flat_sd(self.beta))
        first = jax.tree.map(lambda x: x[0], (fitting, streams))
        program, _ = trace_program(function, *first, ledger=self.ledger)
        found = program.map(self.max_memory_mb, fitting, streams)
        return found if has_tracer(found) else np.asarray(found)

    def guess(self, key: Array, init_params: Any, init_strategy: Callable | None) -> Any:
        """The user's starting point as a flat vector, with NaN where there is none."""
        if self.model is None:
            return self.layout.flatten(init_params)
        return starts.guess(self.model, self.layout, key, init_params, init_strategy)


def _enumerated(model: Callable[[], Any], sites: Sites) -> Callable[[], Any]:
    # NumPyro's own set-up refuses a model whose plates would make the sum wrong.
    trace_program(
        lambda key: initialize_model(key, model, validate_grad=False).param_info.z,
        jax.eval_shape(lambda: jax.random.key(0)),
    )
    return enumerated.summed(model, sites)


def _on_vectors(log_density: Callable[[Any], Array], layout: Layout) -> Callable[[Array], Array]:
    def flat(point: Array) -> Array:
        # XLA would slice the vector anew inside each loop over the data, up to five times slower.
        sites = jax.tree.map(jax.lax.optimization_barrier, layout.unflatten(point))
        value = jnp.asarray(log_density(sites), point.dtype)
        if value.size != 1:
            raise ValueError(
                f"`potential_fn` must return one number, not shape {value.shape}. Sum its terms."
            )
        return value.reshape(())

    return flat


def _target_of(
    model: Callable[[], Any], sites: Sites, layout: Layout, options: tuple, exact_simplices: bool
) -> Target:
    beta, use_gradient, max_memory_mb, ledger = options
    dimension = _checked(layout).dimension
    marginal_model = with_default_key(_enumerated(model, sites) if sites.discrete else model)

    def log_density(values: dict[str, Array]) -> Any:
        if sites.integers:
            terms = integers.log_terms(FiniteSlopes(model), sites, exact_simplices, values)
            return sum(x.sum() for x in terms)
        mapped = FiniteSlopes(marginal_model) if sites.discrete else marginal_model
        mapped = ExactSimplices(mapped, values, weighs=True) if exact_simplices else mapped
        energy = potential_energy(mapped, (), {}, values, bool(sites.discrete))
        return proper.added_terms(seeded(model), sites, values) - energy

    density = trace_density(
        _on_vectors(log_density, layout), dimension, use_gradient, max_memory_mb, ledger
    )
    if exact_simplices and density.is_costly:
        # A checkpoint knows a call by the bits of its arguments, so these must stay NumPyro's.
        return _target_of(model, sites, layout, options, False)
    parts = sites, model, marginal_model, ledger, exact_simplices
    return Target(layout, density, beta, max_memory_mb, *parts)


def from_model(
    model: Callable[[], Any],
    beta: float,
    use_gradient: bool | None,
    max_memory_mb: float,
    ledger: Ledger | None = None,
    sums_out: bool | None = None,
    exact_simplices: bool = True,
    minds_time: bool = True,
) -> Target:
    """The posterior of a model whose arguments are bound.

    By default its discrete sites are summed out if that is right for all of them and, if it
    `minds_time`, quicker. Otherwise they are sampled.
    """
    try:
        sites, layout, params = inspect(model)
    except Exception as error:
        blame_a_discrete_site(model, error)
        if isinstance(error, TypeError) and "required positional argument" in str(error):
            error.add_note(f"Give the model its arguments. {FOR_A_POTENTIAL}")
        raise
    # As under NUTS, a `param` keeps its first value, even if its initialiser is random.
    model = handlers.substitute(model, data=params) if params else model
    model = proper.ImputedWholeNumbers(model, sites) if sites.discrete else model
    sizes = [math.prod(site.shape) for site in sites.discrete.values()]
    may_sample = layout.dimension + sum(sizes) <= MAX_DIMENSION
    if sites.discrete and not any(sizes):
        empty = enumerated.placeholders(sites)
        model, sites = handlers.condition(model, data=empty), sites._replace(discrete={})
    rest = (beta, use_gradient, max_memory_mb, ledger), exact_simplices and bool(sites.simplices)
    if sums_out or not sites.discrete:
        return _target_of(model, sites, layout, *rest)
    if sums_out is None and all(site.is_enumerable for site in sites.discrete.values()):
        importlib.import_module("numpyro.contrib.funsor")  # a broken install must show
        # Enumerating can fail in any way. A fault of the model's own will show again below.
        with contextlib.suppress(Exception):
            if is_a_true_sum(model, sites, ledger, minds_time and may_sample):
                return _target_of(model, sites, layout, *rest)
    shapes = layout.tree_of_shapes() | {name: x.shape for name, x in sites.discrete.items()}
    layout = Layout.of({name: jax.ShapeDtypeStruct(x, int) for name, x in shapes.items()})
    return _target_of(model, sites._replace(discrete={}, integers=sites.discrete), layout, *rest)


def from_potential(
    potential_fn: Callable[[Any], Array],
    example: Any,
    beta: float,
    use_gradient: bool | None,
    max_memory_mb: float,
    ledger: Ledger | None = None,
    points: Any = None,
) -> Target:
    """The density exp(-potential_fn) on pytrees shaped like `example`, which `points` cover."""
    layout = _checked(Layout.of(example))
    log_density = _on_vectors(lambda values: -potential_fn(values), layout)
    density = trace_density(log_density, layout.dimension, use_gradient, max_memory_mb, ledger)
    given = None if points is None else starts.sorted_columns(points, layout)
    return Target(layout, density, beta, max_memory_mb, ledger=ledger, given_starts=given)
