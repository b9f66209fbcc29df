"""A finished run, as NumPy arrays with a leading chain axis."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from numpyro_sfs.mixture.reference import Reference
from numpyro_sfs.model.blocks import evaluator
from numpyro_sfs.model.target import Target


@dataclasses.dataclass(frozen=True)
class Run:
    """Everything that the checks and the result functions read."""

    target: Target
    is_euler: bool
    fields: dict[str, np.ndarray]  # (chain, draw, ...)
    adapt_state: dict[str, Any]
    warmup_checks: dict[str, np.ndarray]

    @property
    def positions(self) -> np.ndarray:
        """The unconstrained draws, of shape (chain, draw, d)."""
        return self.fields["position"]

    @functools.cached_property
    def references(self) -> list[Reference]:
        """Each chain's reference, without its unused components."""
        stored = jax.tree.map(lambda x: x.astype(float), self.adapt_state["reference"])
        padded = [Reference.from_dict(of_chain(stored, c)) for c in range(len(self.positions))]
        return [r.subset(np.flatnonzero(np.isfinite(r.log_weights))) for r in padded]

    @functools.cached_property
    def fit_of_chain(self) -> np.ndarray:
        """For each chain, the first that has the same reference."""
        means = self.adapt_state["reference"]["means"]
        return np.array([(means == own).all(axis=(1, 2)).argmax() for own in means])

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """The log density at any number of points, by the program that warm-up compiled."""
        evaluate = evaluator(self.target.density, points.shape[1])
        return evaluate(points.astype(self.positions.dtype))[0].astype(float)


def of_chain(tree: Any, chain: int) -> Any:
    """One chain's part of every array."""
    return jax.tree.map(lambda x: x[chain], tree)


def indicators(labels: np.ndarray) -> np.ndarray:
    """Whether each draw is in each mode, of shape (chain, draw, mode)."""
    return labels[..., None] == np.arange(labels.max() + 1)
