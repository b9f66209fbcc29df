"""Tie a checkpoint to one run of `sample`, and refuse one that belongs to another."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_sfs.costly.account import Account, Journal
from numpyro_sfs.fit.problem import Evaluate
from numpyro_sfs.model import arguments
from numpyro_sfs.model.chunks import plausible_points
from numpyro_sfs.model.target import Target
from numpyro_sfs.moves.plan import Plan
from numpyro_sfs.run.saved_chains import SavedChains
from numpyro_sfs.stored import probes
from numpyro_sfs.stored.checkpoint import Checkpoint
from numpyro_sfs.stored.probes import Probe

# The best point is recorded whenever it has risen by this many nats.
_PROBE_SPACING = 1.0
# Of a model in JAX, one point in this many of the fit's is recorded too, wherever it lies.
_RECORDED_ONE_IN = 64


def _hashed(function: Any) -> Any:
    """The numbers that were bound to a function."""
    if not isinstance(function, functools.partial):
        return None
    return (arguments.digest(function.args, function.keywords) or b"").hex()


def describe(model: Any, init_strategy: Any, options: dict[str, Any]) -> dict[str, Any]:
    """In the types of JSON, and under the names that a refusal gives."""
    strategy = getattr(getattr(init_strategy, "func", init_strategy), "__name__", None)
    options = options | {"init_strategy": (strategy, _hashed(init_strategy))}
    plain = jax.tree.map(lambda x: x.item() if hasattr(x, "item") else x, options)
    described = {f"`{name}`": value for name, value in plain.items()}
    return described | {"data": _hashed(model), "floats": jnp.result_type(float).name}


def saving(journal: Journal, evaluate: Evaluate, is_costly: bool) -> Evaluate:
    """`evaluate`, whose best points become probes: elsewhere, any data may give a zero density."""
    best = -np.inf

    def recorded(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, scores = evaluate(points)
        journal.add(
            "probes", Probe(points[::_RECORDED_ONE_IN], values[::_RECORDED_ONE_IN]).to_arrays()
        )
        return values, scores

    def saved(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nonlocal best
        # A costly model's calls are saved, and checked again, one by one.
        values, scores = (
            evaluate(points)
            if is_costly
            else journal.remembered("blocks", [points], lambda: recorded(points))
        )
        if values.max(initial=-np.inf) > best + _PROBE_SPACING:
            best = values.max()
            journal.add("probes", Probe(points[[values.argmax()]], best[None]).to_arrays())
        return values, scores

    return saved


class Resumed:
    """Until it is closed, the run is answered from the file as far as that goes, and is saved."""

    def __init__(
        self, account: Account, target: Target, path: Any, description: dict[str, Any]
    ) -> None:
        target.refuse_side_effects("checkpoint")
        shapes = [(site.name, site.shape) for site in target.site_shapes]
        self._account, self._target = account, target
        self._checkpoint = checkpoint = Checkpoint(path, description | {"latent sites": shapes})
        if not (saved := list(map(Probe.from_arrays, checkpoint.take("probes")))):
            self._probe(plausible_points(target, probes.NUM_POINTS), with_sites=True)
        elif reason := probes.difference(saved, target):
            raise checkpoint.refusal(reason)
        account.journal, account.probes = checkpoint, account.calls
        if target.ledger is not None:
            # Under a cap, the run depends on its count of calls, which the probes must not change.
            target.ledger.forget()
            if any(np.isfinite(probe.values).any() for probe in saved):
                target.ledger.recall()

    def _probe(self, points: np.ndarray, with_sites: bool) -> None:
        self._checkpoint.add("probes", Probe.of(self._target, points, with_sites).to_arrays())
        self._checkpoint.save()

    def probe_the_fit(self, position: np.ndarray, plan: Plan) -> None:
        """Far from the mass, rounding could hide a change in the data."""
        self._probe(position[None], with_sites=True)
        self._probe(plan.centres().astype(position.dtype), with_sites=False)

    def saved_chains(self, key: Array, part: str) -> SavedChains | None:
        """A costly model's chains are not saved: its calls are, and they make the chains again."""
        if self._target.density.is_costly:
            return None
        saved = SavedChains(self._checkpoint, self._target, key, part)
        for fields, *_ in saved.finished.values():
            draws = fields["record"]["position"], -fields["potential_energy"]
            if not probes.are_draws_of(self._target, *draws):
                raise self._checkpoint.refusal(probes.OTHER_DENSITY)
        return saved

    def close(self) -> None:
        """Save what still waits."""
        self._account.journal = None
        self._checkpoint.save()
