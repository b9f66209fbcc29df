"""The finished chains in a checkpoint, which come back as they were in every later release."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_sfs import state as states
from numpyro_sfs.model.target import Target
from numpyro_sfs.state import State
from numpyro_sfs.stored import format_1
from numpyro_sfs.stored.checkpoint import Checkpoint
from numpyro_sfs.stored.plan import plan_on_the_host


class Finished(NamedTuple):
    """One chain's kept fields, with its draws under `z`, and its last state."""

    fields: dict[str, Any]
    last_state: State
    evaluations: np.ndarray  # in its iterations of warm-up, and in its draws


def _flattened(tree: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, part in tree.items():
        if isinstance(part, dict):
            yield from _flattened(part, f"{prefix}{name}/")
        else:
            yield prefix + name, part


def _nested(paths: np.ndarray, arrays: list[np.ndarray]) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for path, array in zip(paths.tolist(), arrays, strict=True):
        *parents, name = path.split("/")
        node = tree
        for parent in parents:
            node = node.setdefault(parent, {})
        node[name] = array
    return tree


def _numbered(sites: Any) -> dict[str, Any]:
    """A site's name may hold any character, so sites are stored by their places."""
    return {str(i): np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(sites))}


def _have_one_fit(*states: State) -> bool:
    first, second = (plan_on_the_host(x.adapt_state).reference.centres()[0] for x in states)
    shapes = [jax.tree.map(np.shape, x.adapt_state) for x in states]
    return np.array_equal(first, second) and shapes[0] == shapes[1]


class SavedChains:
    """Those of one run, by their numbers."""

    def __init__(self, checkpoint: Checkpoint, target: Target, key: Array, part: str) -> None:
        """`key` shows the kind of key that the run has. A plain run's one `part` has no name."""
        self._kind = "chains" + part
        self._checkpoint, self._target, self._key = checkpoint, target, key
        example = target.layout.unflatten(np.zeros(target.layout.dimension, jnp.result_type(float)))
        self._sites = jax.eval_shape(target.constrain, example)
        self.finished: dict[int, Finished] = {}
        # Their fit cannot be played again, since it asked for other points.
        self._are_of_format_1 = False
        as_numpyro = functools.cache(lambda: jax.eval_shape(target.constrain_as_numpyro, example))
        for place, (names, *arrays) in enumerate(checkpoint.take(self._kind)):
            if names.dtype.kind == "U":
                stored = _nested(names, arrays)
            else:
                older = jax.tree.leaves(as_numpyro())
                stored = format_1.named_chain(arrays, target.layout, len(older)) | {"number": place}
                self._are_of_format_1 = True
            self.finished[int(stored["number"])] = self._restored(stored)

    def _restored(self, stored: dict[str, Any]) -> Finished:
        def sites(structure: Any, leaves: dict[str, Any]) -> Any:
            return jax.tree.unflatten(structure, [leaves[str(i)] for i in range(len(leaves))])

        fields, state = stored["fields"], stored["state"]
        state |= {"z": sites(self._target.layout.structure, state["z"])}
        state |= {"key_impl": str(jax.random.key_impl(self._key))}
        shapes = [fields["z"][str(i)].shape[1:] for i in range(len(fields["z"]))]
        if shapes == [site.shape for site in jax.tree.leaves(self._sites)]:
            draws = sites(jax.tree.structure(self._sites), fields["z"])
        else:
            # Format 1 stored the grid of an enumeration, and a `scan` without its first step.
            draws = self._target.constrain_many(fields["record"]["position"])
        # Earlier releases did not count.
        evaluations = stored.get("evaluations", np.zeros(2))
        return Finished(fields | {"z": draws}, states.from_dict(state), evaluations)

    def add(self, number: int, chain: Finished) -> None:
        """Save a chain at once."""
        state = states.to_dict(chain.last_state) | {"z": _numbered(chain.last_state.z)}
        fields = chain.fields | {"z": _numbered(chain.fields["z"])}
        stored = dict(_flattened({"number": number, "fields": fields, "state": state}))
        stored["evaluations"] = chain.evaluations
        self._checkpoint.add(self._kind, [np.array(list(stored)), *stored.values()])
        self._checkpoint.save()

    def on_their_fit(self, key: Array, start: Callable[[], State]) -> State:
        """A new chain. Another release or processor makes another fit, which cannot join theirs."""
        if not self._are_of_format_1:
            state = start()
            if all(_have_one_fit(state, chain.last_state) for chain in self.finished.values()):
                return state
        # Its warm-up iterations carry it away from the chain that it starts from.
        state = self.finished[min(self.finished)].last_state
        # Format 1 did not say whose key a chain had, so this one must be nobody's.
        return state._replace(i=0 * state.i, rng_key=jax.random.fold_in(key, 1))
