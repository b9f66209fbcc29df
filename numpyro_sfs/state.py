"""The states of a chain. Pickles name this module, so its path and names never change.

A state holds only arrays and dictionaries of them, and pickles through `from_dict`, which is where
an older format is migrated.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from numpyro_sfs.core.noise import is_typed_key
from numpyro_sfs.stored import format_1

__all__ = ["FORMAT_VERSION", "EulerState", "GuidedState", "from_dict", "to_dict"]

FORMAT_VERSION = 13

# The warm-up checks that each later format added. Zero means no doubt, or that it is not known.
# A plan has also gained parts, which an older run simply has none of. Format 3 may hold a symmetry,
# a product or prefetched points; 4 the tuning of NUTS and bounds; 6 carried jumps, steps and a
# ladder; 7 tables; 8 a ceiling; 9 NUTS beside a product, and NUTS or a ladder beside tables; 10
# the period of the jumps; 11 straightened components; and 12 NUTS beside those. Formats 7 and 8
# may hold a count of changes of mode, which nothing reads.
_ADDED_CHECKS = {
    3: ("breaks_symmetry", "cut_short"),
    4: ("short_search", "failed_stage"),
    5: ("regime", "left_out"),
    6: ("prior_starts", "scanned_points", "num_sweeps", "lineages"),
    12: ("fit_evaluations", "draw_evaluations", "sweep_evaluations"),
    13: ("outrun",),
}


class GuidedState(NamedTuple):
    """A chain of the guided scheme. Any field can be named in `extra_fields`."""

    i: Array
    """The number of iterations so far."""
    z: Any
    """The draw, in unconstrained coordinates."""
    potential_energy: Array
    """Minus the log density there."""
    accept_prob: Array
    """The share of the draw's picks at t = 0 that moved. It is zero in a draw that made none."""
    diverging: Array
    """A trajectory diverged in the diagonal metric, or a short one did and the chain stayed."""
    num_steps: Array
    """The density evaluations of the draw."""
    record: dict[str, Array]
    """What the result functions need from each draw."""
    adapt_state: dict[str, Any]
    """The reference and the settings that warm-up chose."""
    warmup_checks: dict[str, Array]
    """What warm-up measured."""
    rng_key: Array
    format_version: Array

    def __reduce__(self) -> tuple:
        return from_dict, (to_dict(self),)


class EulerState(NamedTuple):
    """A chain of the Euler scheme. Fields shared with `GuidedState` mean the same."""

    i: Array
    z: Any
    potential_energy: Array
    log_weight: Array
    """The log importance weight of the draw's path."""
    stein_ess: Array
    """The effective number of particles behind the drift, averaged along the path."""
    record: dict[str, Array]
    adapt_state: dict[str, Any]
    """The reference that the draws are judged against, and paths computed in advance."""
    warmup_checks: dict[str, Array]
    rng_key: Array
    format_version: Array

    def __reduce__(self) -> tuple:
        return from_dict, (to_dict(self),)


State = GuidedState | EulerState


def check_format(version: Any) -> None:
    """Refuse what a later release stored."""
    if np.max(version) > FORMAT_VERSION:
        raise ValueError(
            f"This was saved in numpyro-sfs format {np.max(version)}, and this release reads "
            f"formats up to {FORMAT_VERSION}. Upgrade numpyro-sfs to open it."
        )


def to_dict(state: GuidedState | EulerState) -> dict[str, Any]:
    """The state as nested dictionaries of NumPy arrays and strings, free of JAX's own types."""
    key = state.rng_key
    typed = is_typed_key(key)
    fields = state._replace(rng_key=jax.random.key_data(key) if typed else key)._asdict()
    return jax.tree.map(np.asarray, fields) | {
        "scheme": "guided" if isinstance(state, GuidedState) else "euler",
        "key_impl": str(jax.random.key_impl(key)) if typed else "",
    }


def _with_added_checks(fields: dict[str, Any], version: int) -> dict[str, Any]:
    """From the format before `version` to that one."""
    checks = fields["warmup_checks"]
    checks = checks | dict.fromkeys(
        _ADDED_CHECKS.get(version, ()), np.zeros_like(checks["found_mass"])
    )
    stamp = np.full_like(fields["format_version"], version)
    return fields | {"warmup_checks": checks, "format_version": stamp}


def from_dict(stored: dict[str, Any]) -> GuidedState | EulerState:
    """The inverse of `to_dict`, for this format and every earlier one."""
    check_format(stored["format_version"])
    kind = GuidedState if str(stored["scheme"]) == "guided" else EulerState
    fields = {name: stored[name] for name in kind._fields}
    if np.max(fields["format_version"]) == 1:
        fields = format_1.state_in_format_2(fields)
    for version in range(int(np.max(fields["format_version"])) + 1, FORMAT_VERSION + 1):
        fields = _with_added_checks(fields, version)
    if implementation := str(stored["key_impl"]):
        fields["rng_key"] = jax.random.wrap_key_data(stored["rng_key"], impl=implementation)
    return kind(**fields)
