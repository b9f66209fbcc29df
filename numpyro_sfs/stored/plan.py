"""A plan as a state's `adapt_state`: plain dictionaries of arrays, which users' pickles hold.

No other module names the keys, apart from `format_1.py`, which has those of the first format.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_sfs.moves.carry import Carry
from numpyro_sfs.moves.diffuse import Diffuse
from numpyro_sfs.moves.integers.jump_and_sweep import JumpAndSweep
from numpyro_sfs.moves.integers.local import Plate
from numpyro_sfs.moves.integers.sweeps import Effort
from numpyro_sfs.moves.ladder import Ladder
from numpyro_sfs.moves.move import Jump, Move
from numpyro_sfs.moves.nuts import Nuts
from numpyro_sfs.moves.nuts_tuning import Tuning
from numpyro_sfs.moves.pick_blocks import PickBlocks
from numpyro_sfs.moves.plan import Plan
from numpyro_sfs.moves.prefetch import Prefetch, Stock
from numpyro_sfs.moves.short_trajectories import ShortTrajectories
from numpyro_sfs.proposals.product import Product
from numpyro_sfs.proposals.reference import Reference
from numpyro_sfs.proposals.tables import Tables
from numpyro_sfs.structure.symmetry import Symmetry

Stored = dict[str, Any]

# The moves that are stored field by field, each under its key. A draw makes them in this order: one
# that does not fold before the jump, and the others after the jump and its trajectories.
_OWN_KEYS: dict[type[Move], str] = {
    Ladder: "ladder",
    Carry: "carry",
}
_SWEEPS = "num_sweeps", "num_picks", "num_steps", "last_gap"
_SHORT_TRAJECTORIES = "num_moves", "num_gradients", "step_size"
_LIMITS = "bounds", "ceiling", "is_stepped"


class StoredPaths(NamedTuple):
    """Those that an Euler chain has computed ahead."""

    paths: dict[str, Any]
    next_path: Any
    owner: Any  # the stream that the chain last had: a new key must give new draws


def _jump_from(stored: Stored, num_particles: int) -> Jump:
    sweeps = {name: stored[name] for name in _SWEEPS}
    if whole := stored.get("integers"):
        plates = Plate(**whole["plates"]) if "plates" in whole else None
        parts = Tables.from_dict(whole["tables"]), plates, Effort(**whole["effort"])
        return JumpAndSweep(num_particles, *parts, stored["num_sweeps"], stored["num_moves"])
    if "stock" in stored:
        return Prefetch(num_particles, **sweeps, stock=Stock(**stored["stock"]))
    if "product" in stored:
        return PickBlocks(num_particles, **sweeps, product=Product(**stored["product"]))
    return Diffuse(num_particles, **sweeps, period=stored.get("period"))


def _trajectories_from(stored: Stored) -> list[Move]:
    if "tuning" in stored:
        return [Nuts(Tuning(**stored["tuning"]), stored.get("uses_nuts", stored["num_moves"] > 0))]
    # `False` is a zero whose type says so, which is known while tracing as no value is.
    if stored["num_gradients"].dtype == bool or "integers" in stored:
        return []
    return [ShortTrajectories(*(stored[name] for name in _SHORT_TRAJECTORIES))]


def plan_from(stored: Stored, num_particles: int | None = None) -> Plan:
    """That of one chain. The user may have fixed the particles."""
    plan = Plan(Reference.from_dict(stored["reference"]), num_warmup=stored["num_warmup"])
    if "paths" in stored:
        return plan
    own = [kind(**stored[key]) for kind, key in _OWN_KEYS.items() if key in stored]
    jump = _jump_from(stored, num_particles or len(stored["particles"]))
    moves = sorted([jump, *_trajectories_from(stored), *own], key=lambda move: move.FOLDS)
    limits: Stored = {name: stored.get(name) for name in _LIMITS}
    plan = plan._replace(moves=tuple(moves), log_z=stored["log_z"], **limits)
    return plan.folded_by(Symmetry.from_dict(stored.get("symmetry", {})))


def plan_on_the_host(stored: Stored) -> Plan:
    """See `Plan.on_the_host`."""
    return plan_from(jax.tree.map(np.asarray, stored)).on_the_host()


def _entries_of(move: Move) -> Stored:
    if type(move) in _OWN_KEYS:
        return {_OWN_KEYS[type(move)]: dict(vars(move))}
    if isinstance(move, Nuts):
        return {"tuning": move.tuning._asdict()}
    if isinstance(move, ShortTrajectories):
        return dict(vars(move))
    if isinstance(move, JumpAndSweep):
        whole = {"tables": move.tables.to_dict(), "effort": move.effort._asdict()}
        whole |= {} if move.plates is None else {"plates": move.plates._asdict()}
        return {"integers": whole, "num_sweeps": move.num_picks, "num_moves": move.num_sweeps}
    if not isinstance(move, Diffuse):
        raise TypeError(f"{type(move).__name__} has no key in `stored/plan.py`. Give it one there.")
    entries = {name: getattr(move, name) for name in _SWEEPS}
    entries |= {} if move.period is None else {"period": move.period}
    if isinstance(move, Prefetch):
        return entries | {"stock": move.stock._asdict()}
    return entries | ({"product": move.product._asdict()} if isinstance(move, PickBlocks) else {})


def _with_moves(stored: Stored, plan: Plan) -> Stored:
    return stored | {key: x for move in plan.moves for key, x in _entries_of(move).items()}


def after_a_draw(stored: Stored, plan: Plan) -> Stored:
    """With what the moves have changed."""
    nuts = plan.find(Nuts)
    return _with_moves(stored, plan) | ({"step_size": nuts.tuning.step_size} if nuts else {})


def to_stored(plan: Plan) -> Stored:
    """The inverse of `plan_from`, for a plan of arrays."""
    reference, nuts, zero = plan.reference, plan.find(Nuts), np.zeros((), plan.log_z.dtype)
    one = np.ones((), plan.num_warmup.dtype)
    count = (reference.log_weights > -np.inf).sum(dtype=one.dtype)
    stored = {"reference": reference.to_dict() | {"count": count}, "num_warmup": plan.num_warmup}
    if not plan.moves:
        return stored
    # Every guided state has these, whether a move uses them or not.
    stored |= {"num_picks": one, "num_steps": one, "last_gap": zero, "step_size": zero}
    stored |= {"num_moves": one * (nuts.is_on if nuts else False), "num_gradients": np.False_}
    if nuts and plan.find(JumpAndSweep):  # whose sweeps take the key above
        stored["uses_nuts"] = nuts.is_on
    # Only its length is used.
    stored |= {"particles": np.zeros(plan.jump.num_particles, bool), "log_z": plan.log_z}
    stored |= {name: x for name in _LIMITS if (x := getattr(plan, name)) is not None}
    stored |= {"symmetry": plan.symmetry.to_dict()} if plan.symmetry else {}
    return _with_moves(stored, plan)


def paths_from(stored: Stored) -> StoredPaths:
    """Those of an Euler chain."""
    return StoredPaths(*(stored[name] for name in StoredPaths._fields))


def with_paths(stored: Stored, paths: StoredPaths) -> Stored:
    """The inverse of `paths_from`."""
    return stored | paths._asdict()
