"""A model of PyMC or Bambi as a NumPyro model. This is imported only when one is given.

Each variable becomes a site, whose density and transform are PyMC's own graphs as JAX functions.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
import pytensor
import pytensor.tensor as pt
from jax import Array
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import Transform
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations
from pymc.distributions import transforms
from pymc.distributions.distribution import support_point
from pymc.logprob.basic import conditional_logp
from pymc.logprob.transforms import IntervalTransform
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.compile import SharedVariable
from pytensor.compile.mode import get_mode
from pytensor.graph import Constant, FunctionGraph, clone_replace
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.type import RandomType

from numpyro_sfs.model.chunks import num_prior_draws

_was_double = jax.config.read("jax_enable_x64")
from pytensor.link.jax.dispatch import jax_funcify  # noqa: E402

# That import has set JAX's precision for the whole process.
jax.config.update("jax_enable_x64", _was_double)

# A search goes where a chain never would, so a parameter that is out of range must count as
# impossible. PyMC's own JAX samplers drop that check.
_TO_JAX = get_mode("JAX").including("local_check_parameter_to_ninf_switch")
# The prior is drawn from too briefly for compiled code to pay.
_IN_PYTHON = "FAST_COMPILE"
# Wild parents can make a draw fail. A prior that fails so often in a row cannot draw at all.
_TRIES = 16
# So many draws show whether a transform cuts off a per cent or two of a prior.
_TRANSFORMED = 200
# These have no normalising constant, and nor has a prior that is built on one, as a walk may be.
_IMPROPER = pm.Flat, pm.HalfFlat, pm.ICAR


def is_double() -> bool:
    """Whether PyMC computes in float64."""
    return bool(pytensor.config.floatX == "float64")


@contextlib.contextmanager
def _needing_a_jax_form() -> Iterator[None]:
    """JAX refuses a size that depends on a variable with a `TypeError` or an `IndexError`."""
    try:
        yield
    except (NotImplementedError, TypeError, IndexError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise ValueError(
            f"A part of the PyMC model has no JAX form. {cause}. Write it with PyTensor's own "
            "operations, on arrays of fixed sizes: `pt.where` can switch entries off. Or give its "
            "`Op` a JAX form with `jax_funcify.register`. If it is plain Python, write the model "
            "in NumPyro and wrap the function in `numpyro_sfs.black_box`."
        ) from error


def _jaxified(outputs: Sequence[Any]) -> Callable[[dict[str, Any]], Sequence[Array]]:
    """Some graphs as a function of their inputs by name, with the data as they are now."""
    shared = [x for x in graph_inputs(outputs) if isinstance(x, SharedVariable)]
    if any(isinstance(x.type, RandomType) for x in shared):
        raise ValueError(
            "The PyMC model's density is random, as with `pm.Minibatch` or `pm.Simulator`, and SFS "
            "needs the exact one. Give it all the data, and a likelihood."
        )
    outputs = clone_replace(outputs, {x: pt.constant(x.get_value()) for x in shared})
    inputs = [x for x in graph_inputs(outputs) if not isinstance(x, Constant)]
    graph = FunctionGraph(inputs, outputs, clone=True)
    _TO_JAX.optimizer.rewrite(graph)
    with _needing_a_jax_form():
        function = jax_funcify(graph)

    def call(values: dict[str, Any]) -> list[Array]:
        # Sizes that the graph computes from shapes, as for a scan over dims, must stay concrete.
        with jax.ensure_compile_time_eval():
            found = function(*(jnp.asarray(values[x.name], x.dtype) for x in inputs))
        return [jnp.asarray(x) for x in found or ()]

    return call


def _draws_of(graphs: list[Any], stand_ins: dict[Any, Any], count: int) -> list[np.ndarray]:
    """Joint draws, along a first axis. Empty if they cannot be made."""
    graphs = replace_rvs_by_values(graphs, rvs_to_values=stand_ins)
    draw, rows = pm.compile([], graphs, mode=_IN_PYTHON, random_seed=0), list[Any]()
    for tried in range(count):
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            rows.append([np.array(x) for x in draw()])
        if tried == _TRIES and not rows:
            break
    return [np.stack(column) for column in zip(*rows, strict=True)]


class _Variable:
    """What a site needs to know of a free variable, beside its density."""

    def __init__(self, model: Any, rv: Any, values: dict[Any, Any]) -> None:
        """`values` has what stands for each random variable in the density."""
        self.rv, self.transform, self._values = rv, model.rvs_to_transforms[rv], values
        self.free = rv if self.transform is None else self.transform.forward(rv, *rv.owner.inputs)
        self.can_draw, self.maps = True, dict[str, Callable]()

    def learn(self, draws: np.ndarray, free_draws: np.ndarray) -> None:
        """From draws of its prior, and the same once they are transformed."""
        self.shape, self.free_shape = draws.shape[1:], free_draws.shape[1:]
        self.support = self._known()
        # PyMC leaves a prior as it is where a transform, such as an ordering, cuts a part off.
        is_cut = self.support is not constraints.simplex and np.isnan(free_draws).any()
        parts = [] if self.can_draw else [x.owner.op for x in ancestors([self.rv]) if x.owner]
        self.is_improper = is_cut or any(isinstance(op, _IMPROPER) for op in parts)
        last = getattr(self.transform, "transform_list", [self.transform])[-1]
        if isinstance(last, type(transforms.ordered)):
            draws = np.sort(draws)[..., :: 1 if last.ascending else -1]
        self.draws = draws
        for part in ("forward", "backward", "log_jac_det") * (self.support is None):
            point = (self.rv if part == "forward" else self.free).type(name=self.rv.name)
            graph = pt.as_tensor(getattr(self.transform, part)(point, *self.rv.owner.inputs))
            self.maps[part] = _jaxified(replace_rvs_by_values([graph], rvs_to_values=self._values))

    def _fixed(self, bound: Any, otherwise: float) -> Any:
        if bound is None or not self._values.keys().isdisjoint(ancestors([pt.as_tensor(bound)])):
            return otherwise
        return pt.as_tensor(bound).eval(mode=_IN_PYTHON)

    def _ends(self) -> tuple[Any, Any]:
        """Those of its range, as far as they are known and fixed."""
        node, op = self.rv.owner, self.rv.owner.op
        ends: Sequence[Any] = None, None
        if isinstance(self.transform, IntervalTransform):
            ends = self.transform.args_fn(*node.inputs)
        elif isinstance(op, pm.Bernoulli) or self.transform is transforms.logodds:
            return 0, 1
        elif isinstance(op, pm.Categorical):
            return 0, _draws_of([op.dist_params(node)[0].shape[-1]], {}, 1)[0][0] - 1
        elif isinstance(op, pm.Binomial | pm.BetaBinomial):
            ends = 0, op.dist_params(node)[0]
        elif isinstance(op, pm.DiscreteUniform):
            ends = op.dist_params(node)
        return self._fixed(ends[0], -np.inf), self._fixed(ends[1], np.inf)

    def _known(self) -> Any:
        """The support, if NumPyro has it. Only then can labels and angles be folded in it."""
        ends = self._ends()
        if not np.issubdtype(self.rv.dtype, np.floating):
            return constraints.integer_interval(*ends)
        if self.transform is not None and all(np.isfinite(x).all() for x in ends):
            return constraints.interval(*ends)
        known = {transforms.simplex: constraints.simplex, transforms.circular: constraints.circular}
        return constraints.real if self.transform is None else known.get(self.transform)


class _Image(constraints.Constraint):
    """What any other transform maps the real numbers to, given the variables before it."""

    def __init__(self, variable: _Variable, parents: dict[str, Any]) -> None:
        self.variable, self.parents = variable, parents

    @property
    def event_dim(self) -> int:
        return len(self.variable.shape)

    def apply(self, part: str, point: Array) -> Array:
        return self.variable.maps[part](self.parents | {self.variable.rv.name: point})[0]

    def __call__(self, value: Any) -> Any:
        return jnp.isfinite(self.apply("forward", value)).all()

    def feasible_like(self, prototype: Any) -> Array:
        return self.apply("backward", jnp.zeros(self.variable.free_shape))


@biject_to.register(_Image)
class _Bijection(Transform):
    """That transform, on the whole variable at once."""

    def __init__(self, image: _Image) -> None:
        self._image = image

    @property
    def domain(self) -> Any:
        return constraints.independent(constraints.real, len(self._image.variable.free_shape))

    @property
    def codomain(self) -> Any:
        return self._image

    def __call__(self, x: Any) -> Array:
        return self._image.apply("backward", x)

    def _inverse(self, y: Any) -> Array:
        return self._image.apply("forward", y)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return self._image.apply("log_jac_det", x).sum()

    def inverse_shape(self, shape: Any) -> tuple:
        return self._image.variable.free_shape


class _Law(dist.Distribution):
    """That of one site. Its density is of the value that the site has in this call of the model."""

    def __init__(
        self, shape: tuple, support: Any, terms: Callable[[], Array], draw: Callable | None = None
    ) -> None:
        self._support, self._terms, self._draw = support, terms, draw
        self.base_dist: Any = None  # an improper prior is known by this
        batch = len(shape) - support.event_dim
        super().__init__(shape[:batch], shape[batch:], validate_args=False)

    @property
    def support(self) -> Any:
        return self._support

    def sample(self, key: Any, sample_shape: tuple = ()) -> Array:
        if self._draw is None or sample_shape:
            raise NotImplementedError
        return self._draw(key)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return self._terms()


class Translation:
    """Called with no arguments, it is the NumPyro model."""

    def __init__(self, model: Any, left_out: Sequence[str] = ()) -> None:
        """The deterministic variables that are `left_out` are not recorded."""
        values = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
        data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        values |= data
        self.coords, self.dims = coords_and_dims_for_inferencedata(model)
        self.constants, self._observed = find_constants(model), find_observations(model)
        recorded = [x for x in model.deterministics if x.name not in left_out]
        others = replace_rvs_by_values([*model.potentials, *recorded], rvs_to_values=values)
        densities = conditional_logp(values, warn_rvs=False)
        terms = [*(densities[x] for x in values.values()), *others[: len(model.potentials)]]
        self._names = [[x.name for x in own] for own in (values, model.potentials, recorded)]
        self._terms, self._recorded = map(_jaxified, (terms, others[len(model.potentials) :]))
        self._variables = [_Variable(model, rv, values) for rv in model.free_RVs]
        self._draw_priors(data)
        with _needing_a_jax_form():
            for function in (self._terms, self._recorded):
                jax.eval_shape(function, {x.rv.name: x.draws[0] for x in self._variables})

    def _draw_priors(self, stand_ins: dict[Any, Any]) -> None:
        free = [variable.free for variable in self._variables]
        if not (transformed := _draws_of(free, stand_ins, _TRANSFORMED)):
            for variable in self._variables:
                variable.can_draw = bool(_draws_of([variable.rv], stand_ins, _TRIES))
                if not variable.can_draw:
                    typical = replace_rvs_by_values(
                        [support_point(variable.rv)], rvs_to_values=stand_ins
                    )
                    stand_ins[variable.rv] = typical[0]
            transformed = _draws_of(free, stand_ins, _TRANSFORMED)
        # The search picks among them at random, so twice its number leaves it few repeats.
        count = 2 * num_prior_draws(max(sum(x[0].size for x in transformed), 1))
        draws = _draws_of([x.rv for x in self._variables], stand_ins, max(count, _TRIES))
        for variable, *own in zip(self._variables, draws, transformed, strict=True):
            variable.learn(*own)

    def site_of(self, name: str) -> str:
        """The name under which a free variable is sampled."""
        return name

    def __call__(self) -> dict[str, Any]:
        values, chosen, (named, potentials, recorded) = (
            dict[str, Any](),
            dict[str, Any](),
            self._names,
        )

        # NumPyro asks for a density only once the model has set every site.
        @functools.cache
        def terms() -> dict[str, Array]:
            return dict(zip(named + potentials, self._terms(values), strict=True))

        def draw(draws: np.ndarray, key: Array) -> Array:
            # Every site takes the row that the first one chose.
            row = chosen.setdefault("row", jax.random.randint(key, (), 0, len(draws)))
            return jnp.asarray(draws)[row]

        for variable in self._variables:
            name, support = variable.rv.name, variable.support or _Image(variable, dict(values))
            from_prior = functools.partial(draw, variable.draws) if variable.can_draw else None
            law = _Law(variable.shape, support, lambda x=name: terms()[x], from_prior)  # type: ignore[misc]
            if variable.is_improper:
                law.base_dist = dist.ImproperUniform(constraints.real, (), ())
            values[name] = numpyro.sample(self.site_of(name), law)
        for name, data in self._observed.items():
            law = _Law(np.shape(data), constraints.real, lambda x=name: terms()[x])  # type: ignore[misc]
            numpyro.sample(name, law, obs=data)
        for name in potentials:
            numpyro.factor(name, terms()[name])
        for name, value in zip(recorded, self._recorded(values), strict=True):
            values[name] = numpyro.deterministic(name, value)
        return values


class BambiTranslation(Translation):
    """Bambi samples an intercept for centred predictors, and reports that for the user's own."""

    def __init__(self, model: Any) -> None:
        if not model.built:
            model.build()
        super().__init__(model.backend.model, model.family.likelihood.params)
        self._centred: dict[str, tuple[list[str], np.ndarray]] = {}
        for part in model.backend.distributional_components.values():
            intercept, common = part.component.intercept_term, part.component.common_terms.values()
            if intercept and common and model.center_predictors:
                name, slopes = (
                    intercept.alias or intercept.name,
                    [x.alias or x.name for x in common],
                )
                self._centred[name] = (
                    slopes,
                    np.asarray(part.design_matrix_without_intercept).mean(0),
                )
                self.dims |= {self.site_of(name): self.dims[name]} if name in self.dims else {}

    def site_of(self, name: str) -> str:
        return f"{name}_centered" if name in self._centred else name

    def __call__(self) -> dict[str, Any]:
        values = super().__call__()
        for name, (slopes, means) in self._centred.items():
            stacked = jnp.concatenate([values[x].reshape(-1, *values[name].shape) for x in slopes])
            numpyro.deterministic(name, values[name] - jnp.tensordot(means, stacked, 1))
        return values
