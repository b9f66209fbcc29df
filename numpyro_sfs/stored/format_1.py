"""Read the first format of a state and of a checkpoint's chains. Its names never change."""

from typing import Any

import numpy as np

from numpyro_sfs.model.layout import Layout
from numpyro_sfs.proposals.scales import MAX_DENSE_DIMENSION

# Format 1 did not store the particles. Unless the kernel says otherwise, there were this many.
_FORMAT_1_PARTICLES = 16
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


def state_in_format_2(fields: dict[str, Any]) -> dict[str, Any]:
    """Add what format 2 holds beside it. A leading axis, if there is one, is that of the chains."""
    plan, checks = fields["adapt_state"], fields["warmup_checks"]
    zeros, by_component = np.zeros_like(checks["found_mass"]), plan["reference"]["log_weights"]
    # No scouts were counted, which a total of zero says.
    checks = checks | {
        "stray_mass": zeros,
        "improper": zeros,
        "num_scouts": zeros,
        "relies_on_jumps": np.ones_like(zeros),
        "scouts": np.zeros(np.shape(by_component), np.int32),
        "component_masses": checks.get("component_masses", np.exp(by_component)),
    }
    if "num_sweeps" in plan:
        # Each sweep made one pick at t = 0, and one move of the corrector if there was any.
        plan = plan | {
            "num_picks": np.ones_like(plan["num_sweeps"]),
            "num_moves": plan["num_sweeps"] * (plan["num_gradients"] > 0),
            "particles": np.zeros((*zeros.shape, _FORMAT_1_PARTICLES), bool),
        }
    version = np.full_like(fields["format_version"], 2)
    return fields | {"adapt_state": plan, "warmup_checks": checks, "format_version": version}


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


def named_chain(arrays: list[np.ndarray], layout: Layout, num_sites: int) -> dict[str, Any]:
    """A checkpoint's record of a chain, as format 2 has it."""
    unnamed, d, is_euler = _Unnamed(arrays), layout.dimension, arrays[1].dtype != bool
    record = "component position" if is_euler else "bridge log_ratio position"
    first = "log_weight" if is_euler else "accept_prob diverging"
    fields = unnamed.named(f"{first} potential_energy") | {"record": unnamed.named(record)}
    fields |= unnamed.named("stein_ess" * is_euler) | {"z": unnamed.leaves(num_sites)}
    state = unnamed.named("i") | {"z": unnamed.leaves(len(layout.shapes))}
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
