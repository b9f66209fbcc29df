"""The finished chains in a checkpoint, which come back as they were in every later release."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_sfs import state as states
from numpyro_sfs.model.target import Target
from numpyro_sfs.proposals.scales import MAX_DENSE_DIMENSION
from numpyro_sfs.stored.checkpoint import Checkpoint
from numpyro_sfs.stored.plan import plan_on_the_host

State = states.GuidedState | states.EulerState

# Checkpoint format 1 stored a chain's arrays without their names, in the order of these.
_CHECKS = (
    "autocorrelation breaks_symmetry component_masses crowded cut_short dimension found_mass "
    "grainy_share has_gradient improper jump_rate num_scouts rare_mass relies_on_jumps scouts "
    "skipped sticky_share stray_mass unfinished"
)
_PATHS = "component log_target log_weights positions stein_ess"
_SCHEDULE = (
    "last_gap log_z num_gradients num_moves num_picks num_steps num_sweeps num_warmup particles"
)
_PRODUCT = "coordinates factors inverses log_peaks log_weights means places"
_FLIPS = "key log_odds owners"
_RELABELLING = "back features key labels simplices slots strides unsigned"


class Finished(NamedTuple):
    """What `MCMC` makes of one chain."""

    fields: dict[str, Any]
    last_state: State


class _Unnamed:
    """The arrays of a format 1 record, read from the front."""

    def __init__(self, arrays: list[np.ndarray]) -> None:
        self.left = list(arrays)

    def named(self, names: str) -> dict[str, Any]:
        return {name: self.left.pop(0) for name in sorted(names.split())}

    def leaves(self, count: int) -> dict[str, Any]:
        return {str(i): self.left.pop(0) for i in range(count)}

    def reference(self, dimension: int) -> dict[str, Any]:
        found = self.named("beta count log_weights means")
        is_dense = dimension <= MAX_DENSE_DIMENSION
        found["scales"] = self.named(
            "factor inverse log_det" if is_dense else "basis diagonal log_det stretch"
        )
        if self.left[0].ndim:
            found["warps"] = self.named("centre select shifts slopes")
        return found

    def guided_plan(self, dimension: int) -> dict[str, Any]:
        plan = self.named(_SCHEDULE)
        if self.left[0].ndim:
            plan["product"] = self.named(_PRODUCT)
        plan |= {"reference": self.reference(dimension)} | self.named("step_size")
        # The checks, the key and the format come last.
        while (remaining := len(self.left) - len(_CHECKS.split()) - 2) > 0:
            symmetry = plan.setdefault("symmetry", {})
            if remaining == 1:
                symmetry["seams"] = self.named("places")
            else:
                names = _FLIPS if self.left[0].dtype.kind == "f" else _RELABELLING
                symmetry[f"group_{len(symmetry)}"] = self.named(names)
        return plan


def _from_format_1(arrays: list[np.ndarray], target: Target, num_sites: int) -> dict[str, Any]:
    unnamed, d, is_euler = _Unnamed(arrays), target.layout.dimension, arrays[1].dtype != bool
    record = "component position" if is_euler else "bridge log_ratio position"
    first = "log_weight" if is_euler else "accept_prob diverging"
    fields = unnamed.named(f"{first} potential_energy") | {"record": unnamed.named(record)}
    fields |= unnamed.named("stein_ess" * is_euler) | {"z": unnamed.leaves(num_sites)}
    state = unnamed.named("i") | {"z": unnamed.leaves(len(target.layout.shapes))}
    for name in f"potential_energy {first} {'stein_ess' if is_euler else 'num_steps'}".split():
        state |= unnamed.named(name)
    state["record"], checks = unnamed.named(record), _CHECKS
    if is_euler:
        plan = unnamed.named("next_path num_warmup owner") | {"paths": unnamed.named(_PATHS)}
        state["adapt_state"] = plan | {"reference": unnamed.reference(d)}
        checks += "".join(f" pilot_{name}" for name in _PATHS.split())
    else:
        state["adapt_state"] = unnamed.guided_plan(d)
    state["warmup_checks"] = unnamed.named(checks)
    state |= unnamed.named("rng_key") | unnamed.named("format_version")
    return {"fields": fields, "state": state | {"scheme": "euler" if is_euler else "guided"}}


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


def _shared_part(state: State) -> np.ndarray:
    return plan_on_the_host(state.adapt_state).reference.means[0]


def _shapes(state: State) -> dict[str, Any]:
    return jax.tree.map(np.shape, state.adapt_state)


class SavedChains:
    """Those of one run, by their numbers."""

    def __init__(self, checkpoint: Checkpoint, target: Target, key: Array) -> None:
        """`key` shows the kind of key that the run has."""
        self._checkpoint, self._target, self._key = checkpoint, target, key
        example = target.layout.unflatten(np.zeros(target.layout.dimension, jnp.result_type(float)))
        self._sites = jax.eval_shape(target.constrain, example)
        self.finished: dict[int, Finished] = {}
        # Their fit cannot be played again, since it asked for other points.
        self.are_of_format_1 = False
        as_numpyro = functools.cache(lambda: jax.eval_shape(target.constrain_as_numpyro, example))
        for place, (names, *arrays) in enumerate(checkpoint.take("chains")):
            if names.dtype.kind == "U":
                stored = _nested(names, arrays)
            else:
                older = jax.tree.leaves(as_numpyro())
                stored = _from_format_1(arrays, target, len(older)) | {"number": place}
                self.are_of_format_1 = True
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
        return Finished(fields | {"z": draws}, states.from_dict(state))

    def add(self, number: int, chain: Finished) -> None:
        """Save a chain at once."""
        state = states.to_dict(chain.last_state) | {"z": _numbered(chain.last_state.z)}
        fields = chain.fields | {"z": _numbered(chain.fields["z"])}
        stored = dict(_flattened({"number": number, "fields": fields, "state": state}))
        self._checkpoint.add("chains", [np.array(list(stored)), *stored.values()])
        self._checkpoint.save()

    def share_the_fit_of(self, start: State) -> bool:
        """Whether a new chain may join them. Another release or processor makes another fit."""
        return all(
            np.array_equal(_shared_part(start), _shared_part(chain.last_state))
            and _shapes(start) == _shapes(chain.last_state)
            for chain in self.finished.values()
        )

    def start_from_theirs(self, key: Array) -> State:
        """A new chain on a finished one's fit. Its warm-up iterations carry it away from that."""
        state = self.finished[min(self.finished)].last_state
        # Format 1 did not say whose key a chain had, so this one must be nobody's.
        return state._replace(i=0 * state.i, rng_key=jax.random.fold_in(key, 1))
