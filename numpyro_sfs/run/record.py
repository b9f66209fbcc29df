"""The one record of a finished run, from `MCMC` or from `sample`, with a leading chain axis."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_sfs.fit.folding import FoldedProblem
from numpyro_sfs.fit.problem import Evaluate, Problem
from numpyro_sfs.jaxprs.program import trace_program
from numpyro_sfs.model.chunks import evaluator_of
from numpyro_sfs.model.layout import named_sites
from numpyro_sfs.model.target import Target
from numpyro_sfs.moves.ladder import effective_lineages
from numpyro_sfs.moves.move import Move
from numpyro_sfs.moves.plan import Plan
from numpyro_sfs.proposals.product import Product
from numpyro_sfs.proposals.reference import Reference
from numpyro_sfs.state import EulerState, State
from numpyro_sfs.stored.plan import plan_on_the_host
from numpyro_sfs.structure.symmetry import Symmetry

# The weights of more modes than this rest on a few draws each, and their errors on as few.
MAX_JUDGED_MODES = 128


class Draws(NamedTuple):
    """What any kernel leaves, as `MCMC` gives it by chain."""

    sites: Any
    extra_fields: dict[str, Any]

    @classmethod
    def of(cls, mcmc: Any) -> "Draws":
        """Those of a finished `MCMC`."""
        return cls(mcmc.get_samples(True), dict(mcmc.get_extra_fields(True)))


@dataclasses.dataclass(frozen=True)
class Run:
    """Everything that the checks and the result functions read."""

    target: Target
    is_euler: bool
    fields: dict[str, np.ndarray]  # (chain, draw, ...)
    plans: list[Plan]  # one for each chain, on the host
    warmup_checks: dict[str, np.ndarray]
    draws: Draws = Draws(None, {})  # noqa: RUF009
    arguments: tuple = (None,)  # the model as the user gave it, and then what it was called with
    postprocess_fn: Callable | None = None  # the user's own, if the sites come from one
    is_folded: bool = False  # its positions and its density are those of the fitted copy

    @classmethod
    def of(cls, target: Target, draws: Draws, last: State, *rest: Any) -> "Run":
        """From the last state of one chain, or of all."""
        stored, checks = jax.tree.map(
            lambda x: np.asarray(x) if np.ndim(last.i) else np.asarray(x)[None],
            (last.adapt_state, last.warmup_checks),
        )
        plans = [plan_on_the_host(of_chain(stored, chain)) for chain in range(np.size(last.i))]
        fields = jax.tree.map(np.asarray, draws.extra_fields)
        fields |= fields.pop("record")
        return cls(target, isinstance(last, EulerState), fields, plans, checks, draws, *rest)

    @functools.cached_property
    def sites(self) -> dict[str, np.ndarray]:
        """The latent and deterministic ones, of shape (chain, draw, ...)."""
        return named_sites(self.draws.sites)

    @property
    def positions(self) -> np.ndarray:
        """The unconstrained draws, of shape (chain, draw, d)."""
        return self.fields["position"]

    @property
    def references(self) -> list[Reference]:
        """Each chain's."""
        return [plan.reference for plan in self.plans]

    @functools.cached_property
    def fit_of_chain(self) -> np.ndarray:
        """For each chain, the first that has the same reference."""
        means = [reference.means.tobytes() for reference in self.references]
        return np.array(list(map(means.index, means)))

    @property
    def symmetry(self) -> Symmetry:
        """What the sampler folded by. Only a fit that the chains share has any."""
        return self.plans[0].symmetry

    @property
    def product(self) -> Product | None:
        """Likewise, what the sampler used in place of the reference."""
        return self.plans[0].product

    def has(self, kind: type[Move]) -> bool:
        """Whether every chain made such a move."""
        return all(plan.find(kind) for plan in self.plans)

    @property
    def num_lineages(self) -> float | None:
        """The independent ones among the draws, if the run was tempered."""
        return (
            float(effective_lineages(self.fields["lineage"])) if "lineage" in self.fields else None
        )

    def fold(self, positions: np.ndarray) -> np.ndarray:
        """Positions of shape (chain, draw, d), as the reference knows them."""
        folded, _ = self.symmetry.fold(np.concatenate(positions).astype(float))
        return folded.reshape(positions.shape).astype(self.positions.dtype)

    def folded(self) -> "Run":
        """The run as the reference knows it."""
        if not self.symmetry:
            return self
        fields = self.fields | {"position": self.fold(self.positions)}
        return dataclasses.replace(self, fields=fields, is_folded=True)

    @functools.cached_property
    def _evaluate(self) -> Evaluate:
        return evaluator_of(self.target)

    def problem(self) -> Problem:
        """The density, by the program that warm-up compiled."""
        draws, has_gradient = self.positions[0], bool(self.warmup_checks["has_gradient"].all())
        whole = Problem(self._evaluate, draws, draws[0], self.target.beta, has_gradient)
        if bounds := [plan.bounds for plan in self.plans if plan.bounds is not None]:
            whole.bounds = np.stack([np.min(bounds, axis=0)[0], np.max(bounds, axis=0)[1]])
        ceilings = [float(plan.ceiling) for plan in self.plans if plan.ceiling is not None]
        whole.history.ceiling = max(ceilings, default=np.inf)
        return FoldedProblem.of(whole, self.symmetry, np.inf) if self.is_folded else whole

    def mapped(self, function: Callable[[Any], Any], inputs: Any = None) -> Any:
        """A function that runs the model, at every draw or at other (chain, draw, ...) inputs."""
        flat = jax.tree.map(np.concatenate, self.positions if inputs is None else inputs)
        program, _ = trace_program(function, of_chain(flat, 0), ledger=self.target.ledger)
        found, shape = program.map(self.target.max_memory_mb, flat), self.positions.shape[:2]
        return jax.tree.map(lambda x: np.asarray(x).reshape(shape + x.shape[1:]), found)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """At any number of points."""
        with np.errstate(all="ignore"):
            return self.problem().at(points.astype(float)).values


def of_chain(tree: Any, chain: int) -> Any:
    """One chain's part of every array."""
    return jax.tree.map(lambda x: x[chain], tree)


def indicators(labels: np.ndarray) -> np.ndarray:
    """Whether each draw is in each of the heaviest modes, of shape (chain, draw, mode)."""
    return labels[..., None] == np.arange(min(labels.max() + 1, MAX_JUDGED_MODES))
