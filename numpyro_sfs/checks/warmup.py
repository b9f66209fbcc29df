"""What one chain's warm-up can say about the draws to come."""

import numpy as np

from numpyro_sfs.checks import budget, lineages, mixing, paths
from numpyro_sfs.checks.doubts import (
    MORE_WARMUP,
    Doubt,
    Remedy,
)
from numpyro_sfs.fit.recipe import MAX_TEMPERED_DIMENSION
from numpyro_sfs.fit.regimes import LeftOut
from numpyro_sfs.fit.search.candidates import FEW_HITS
from numpyro_sfs.fit.search.starts import MAX_TRIES

# The largest dimension in which ascents on finite differences are measured: see `docs/limits.md`.
_MAX_ASCENDED_DIMENSION = 30
# By Good and Turing's argument, about as much mass is missed as was found only by luck.
_MAX_RARE_MASS = 0.025
# A lighter mode than this, missing from some chains, moves no weight by more than its error.
_MAX_STRAY_MASS = 0.01
# Less mass than this in unresolved components cannot move a summary.
_MAX_GRAINY_SHARE = 0.02

NO_MASS = Doubt(
    "no_mass",
    f"The log density is not finite at any of {MAX_TRIES:,} points drawn from and around the "
    "prior.",
    (
        Remedy(
            "Check the data for NaN and for values outside the likelihood's support, or give a "
            "valid point through `init_strategy`.",
        ),
        Remedy("`init_params` can give one too.", "init_params"),
        Remedy("`max_calls` may have ended the search for one early.", "max_calls"),
    ),
)
OTHER_DATA = Doubt(
    "other_data",
    "This run goes on from a state that was fitted to other data, so it may miss the modes of "
    "the new posterior.",
    (Remedy("Set `mcmc.post_warmup_state = None` to fit anew.", "MCMC"),),
)
CHANGED_MODEL = Doubt(
    "changed_model",
    "The model's data changed in place, or it is not deterministic, so the draws may be of another "
    "density.",
    (Remedy("`MCMC` reuses its compiled loop, so run a new one with a new kernel.", "MCMC"),),
)
WRONG_SUM = Doubt(
    "wrong_sum",
    "This stored run summed out discrete sites in a way that is wrong for its model, so its draws "
    "and its evidence are of another posterior.",
    (Remedy("Run the model again, which now samples the sites."),),
)
_COARSE_FLOATS = Doubt(
    "coarse_floats",
    "Rounding distorts the posterior: it is about as narrow as the spacing of floating-point "
    "numbers, or has mass where a count or the log density is too large or too noisy for them.",
    (
        Remedy(
            "Call `numpyro.enable_x64()` first, centre the parameters, or give a concentration a "
            "lighter tail."
        ),
    ),
)
_NO_SEARCH = Doubt(
    "no_search",
    "With `num_warmup=0` the search for modes was skipped, so any that lie far from where the "
    "chains start are missed.",
    (Remedy("Use {}.", "num_warmup", 1000),),
)
_FAILED_STAGE = Doubt(
    "failed_stage",
    "A stage of the search failed and was dropped. The chains still sample the modes that they "
    "reach, as NUTS would, but others may be missing.",
    (
        Remedy("Run again with another seed or key.", "seed"),
        Remedy("Please report it, with the log of `logging.basicConfig(level=logging.INFO)`."),
    ),
)
_SHORT_SEARCH = Doubt(
    "short_search",
    "The model is slow to evaluate, so the search was kept to what NUTS would spend. It was still "
    "finding new local optima, so a narrow mode may be missing.",
    (Remedy("Pass {}, which raises that budget.", "num_warmup"),),
)
_OUTRUN = Doubt(
    "heavy_tails",
    "Without gradients, the fit could not follow a curved mode to its ends. A tenth of the mass "
    "may be missing, and an sd may be too small by a fifth.",
    (Remedy("Choose parameters in which it is straighter, or make the model differentiable."),),
)
_IMPROPER = Doubt(
    "unfinished_search",
    "The density does not fall off far from the draws, so the posterior seems improper, and "
    "neither the draws nor the evidence mean anything.",
    (Remedy("Give every site a proper prior."),),
)
_UNFINISHED = Doubt(
    "unfinished_search",
    "The search did not reach the posterior, or could not weigh a mode, so modes may be missing.",
    (Remedy("Check that the posterior is proper."), MORE_WARMUP),
)
_SEQUENTIAL = Remedy(
    "Symmetries take no room, but are looked for only if the chains share a fit, as under "
    '`chain_method="sequential"`.',
    "MCMC",
)
_MORE_MEMORY = Remedy(
    "For some hundreds of modes, pass {}, which gives room.", "max_memory_mb", 1024
)
_LADDER = Remedy(
    "Pass {}, which needs no room, and says how many more sweeps it wants.", "tempering", 10
)
_OF_A_STRAY = (
    MORE_WARMUP,
    Remedy("If its `init_params` led there, give them to the first chain.", "init_params"),
)
_OF_BLINDNESS = Remedy(
    "Make the model differentiable, or raise `num_warmup` and check that runs with other keys "
    "agree."
)


def _judge_blindness(dimension: int, has_a_reach: bool) -> list[Doubt]:
    if dimension <= (limit := _MAX_ASCENDED_DIMENSION if has_a_reach else MAX_TEMPERED_DIMENSION):
        return []
    message = (
        f"The search had no gradients in {dimension} dimensions"
        + ", and could not rely on finite differences" * (not has_a_reach)
        + f". Past {limit} it can then lose modes."
    )
    return [Doubt("blind_search", message, (_OF_BLINDNESS,))]


def _judge_search(checks: dict[str, np.ndarray]) -> list[Doubt]:
    if checks["skipped"]:
        return [_NO_SEARCH]
    signs = {
        "cut_short": budget.SEARCH_WAS_CUT,
        "failed_stage": _FAILED_STAGE,
        "short_search": _SHORT_SEARCH,
        "outrun": _OUTRUN,
    }
    found = [doubt for sign, doubt in signs.items() if checks[sign]]
    if checks["crowded"]:
        message = (
            "The search found more peaks than the reference has room for, so some modes are "
            "missing, with any share of the mass."
        )
        is_traced = int(checks["left_out"]) & LeftOut.SHARED_FIT
        remedies = _SEQUENTIAL if is_traced else _MORE_MEMORY, _LADDER
        found.append(Doubt("too_many_modes", message, remedies))
    elif checks["rare_mass"] > _MAX_RARE_MASS:
        message = (
            f"Modes that hold {checks['rare_mass']:.0%} of the mass were each reached by one scout "
            f"only, or at most {FEW_HITS} times, so others like them were probably missed."
        )
        found.append(Doubt("rare_modes", message, (MORE_WARMUP,)))
    if checks["stray_mass"] > _MAX_STRAY_MASS:
        message = (
            f"This chain's own scout found {checks['stray_mass']:.0%} of the mass where the search "
            "that all chains share found none, so other chains lack that mode, and there may be "
            "more."
        )
        found.append(Doubt("modes_disagree", message, _OF_A_STRAY))
    if checks["breaks_symmetry"]:
        message = (
            "This chain's own scout found mass that lacks the symmetry of all that the shared "
            "search found, so the draws may miss a mode."
        )
        found.append(Doubt("modes_disagree", message, _OF_A_STRAY))
    if checks["improper"]:
        found.append(_IMPROPER)
    elif checks["unfinished"]:
        found.append(_UNFINISHED)
    elif not checks["has_gradient"]:
        found += _judge_blindness(int(checks["dimension"]), bool(checks["prior_starts"]))
    return found


def judge(checks: dict[str, np.ndarray], has_draws: bool = False) -> list[Doubt]:
    """Those from the `warmup_checks` of one chain's state."""
    if not checks["found_mass"]:
        return [NO_MASS]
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
