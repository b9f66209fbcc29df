"""What one chain's warm-up can say about the draws to come."""

import numpy as np

from numpyro_sfs.checks import budget, lineages, mixing, paths
from numpyro_sfs.checks.findings import Finding
from numpyro_sfs.fit.search.candidates import FEW_HITS
from numpyro_sfs.fit.search.starts import MAX_TRIES

# The largest dimension in which the reach without gradients is measured: see `docs/limits.md`.
_MAX_GRADIENT_FREE_DIMENSION = 10
# By Good and Turing's argument, about as much mass is missed as was found only by luck.
_MAX_RARE_MASS = 0.025
# A lighter mode than this, missing from some chains, moves no weight by more than its error.
_MAX_STRAY_MASS = 0.01
# Less mass than this in unresolved components cannot move a summary.
_MAX_GRAINY_SHARE = 0.02

NO_MASS = (
    f"The log density is not finite at any of {MAX_TRIES:,} points drawn from and around "
    "the prior. Check the data for NaN and for values outside the likelihood's support, or give "
    "a valid point through `init_strategy` or `init_params`."
)
OTHER_DATA = Finding(
    "other_data",
    "This run goes on from a state that was fitted to other data, so it may miss the modes of "
    "the new posterior. Set `mcmc.post_warmup_state = None` to fit anew.",
)
CHANGED_MODEL = Finding(
    "changed_model",
    "The model's data changed in place, or it is not deterministic. `MCMC` reuses its compiled "
    "loop, so the draws may be for the old data. Run a new `MCMC` with a new kernel.",
)
WRONG_SUM = Finding(
    "wrong_sum",
    "This stored run summed out discrete sites in a way that is wrong for its model, so its draws "
    "and its evidence are of another posterior. Run the model again, which now samples the sites.",
)
_COARSE_FLOATS = Finding(
    "coarse_floats",
    "Rounding distorts the posterior: it is about as narrow as the spacing of floating-point "
    "numbers, or has mass where a count or the log density is too large or too noisy for them. "
    "Call `numpyro.enable_x64()` first, centre the parameters, or give a concentration a lighter "
    "tail.",
)
_SEARCH_HARDER = "Raise `num_warmup`."


def _judge_search(checks: dict[str, np.ndarray]) -> list[Finding]:
    found = []
    if checks["skipped"]:
        message = (
            "With `num_warmup=0` nothing has searched for modes, so any that lie far from the "
            "origin are missed. Use `num_warmup=1000`."
        )
        return [Finding("no_search", message)]
    if checks["cut_short"]:
        found.append(budget.SEARCH_WAS_CUT)
    if checks["failed_stage"]:
        message = (
            "A stage of the search failed and was dropped. The chains still sample the modes that "
            "they reach, as NUTS would, but others may be missing. Run again with another key. "
            "Please report it, with the log of `logging.basicConfig(level=logging.INFO)`."
        )
        found.append(Finding("failed_stage", message))
    if checks["short_search"]:
        message = (
            "The model is slow to evaluate, so the search was kept to what NUTS would spend. It "
            "was still finding new local optima, so a narrow mode may be missing. Raise "
            "`num_warmup`, which raises that budget."
        )
        found.append(Finding("short_search", message))
    if checks["crowded"]:
        message = (
            "The search found more peaks than the reference has room for, so some modes are "
            "missing, with any share of the mass. Symmetries take no room, but are looked for only "
            'under `chain_method="sequential"`. Pass `tempering=10` to `SFS`, which needs no room, '
            "and says how many more sweeps it wants."
        )
        found.append(Finding("too_many_modes", message))
    elif checks["rare_mass"] > _MAX_RARE_MASS:
        message = (
            f"Modes that hold {checks['rare_mass']:.0%} of the mass were each reached by one scout "
            f"only, or at most {FEW_HITS} times, so others like them were probably missed. "
            + _SEARCH_HARDER
        )
        found.append(Finding("rare_modes", message))
    if checks["stray_mass"] > _MAX_STRAY_MASS:
        message = (
            f"This chain's own scout found {checks['stray_mass']:.0%} of the mass where the search "
            "that all chains share found none, so other chains lack that mode, and there may be "
            f"more. {_SEARCH_HARDER} If its `init_params` led there, give them to the first chain."
        )
        found.append(Finding("modes_disagree", message))
    if checks["breaks_symmetry"]:
        message = (
            "This chain's own scout found mass that lacks the symmetry of all that the shared "
            f"search found, so the draws may miss a mode. {_SEARCH_HARDER} If its `init_params` "
            "led there, give them to the first chain."
        )
        found.append(Finding("modes_disagree", message))
    if checks["improper"]:
        message = (
            "The density does not fall off far from the draws, so the posterior seems improper, "
            "and neither the draws nor the evidence mean anything. Give every site a proper prior."
        )
        found.append(Finding("unfinished_search", message))
    elif checks["unfinished"]:
        message = (
            "The search did not reach the posterior, or could not weigh a mode, so modes may be "
            f"missing. Check that the posterior is proper. {_SEARCH_HARDER}"
        )
        found.append(Finding("unfinished_search", message))
    elif not checks["has_gradient"] and checks["dimension"] > _MAX_GRADIENT_FREE_DIMENSION:
        message = (
            f"The search had no gradients in {checks['dimension']:.0f} dimensions, and past "
            f"{_MAX_GRADIENT_FREE_DIMENSION} it can lose modes. Make the model differentiable, or "
            "raise `num_warmup` and check that runs with other keys agree."
        )
        found.append(Finding("blind_search", message))
    return found


def judge(checks: dict[str, np.ndarray], has_draws: bool = False) -> list[Finding]:
    """Findings from the `warmup_checks` of one chain's state."""
    if not checks["found_mass"]:
        return [Finding("no_mass", NO_MASS)]
    if "pilot_positions" in checks:
        names = "positions", "log_weights", "stein_ess", "component"
        positions, log_weights, ess, components = (checks[f"pilot_{name}"] for name in names)
        moves = paths.judge(positions, log_weights, ess, components, checks["component_masses"])
    else:
        moves = mixing.judge_movement(float(checks["autocorrelation"]))
        if checks["relies_on_jumps"]:
            moves += mixing.judge_jumps(float(checks["jump_rate"]), float(checks["sticky_share"]))
        if checks["grainy_share"] > _MAX_GRAINY_SHARE:
            moves.append(_COARSE_FLOATS)
        if checks["num_sweeps"] and not has_draws:
            moves += lineages.judge(float(checks["lineages"]), float(checks["num_sweeps"]), True)
    return _judge_search(checks) + moves
