"""Checks that unweighted Euler paths follow the target."""

import numpy as np
from scipy.special import chdtrc, softmax

from numpyro_sfs.checks.doubts import Doubt, Remedy

# Where the published sampler is right, its weights keep over half of their effective size.
_MIN_EFFECTIVE_SHARE = 0.3
# A drift that rests on fewer particles points at one of them, not at the target.
_MIN_STEIN_ESS = 2.0
# Past this Pareto shape, importance sampling is unreliable (Vehtari et al., JMLR 2024).
_MAX_PARETO_K = 0.7
# A bias counts if it exceeds this many sds, by this many standard errors.
_MAX_BIAS, _STANDARD_ERRORS = 0.05, 3.5
# The same for the weights of the modes, in total variation, and as the chance of a false alarm.
_MAX_WEIGHT_ERROR, _FALSE_ALARM_RATE = 0.025, 1e-3
# Components with less than this share of the draws due to them count as missed, if together they
# hold this much mass and were due this many draws.
_MISSED_BELOW, _MISSED_MASS, _MISSED_DRAWS = 0.1, 0.01, 12

_GUIDE = Remedy('Use the default `scheme="guided"`, which is exact.', "scheme")
_WEIGH = Remedy("Or weight the draws by `log_weight`.")


def _normalized(log_weights: np.ndarray) -> np.ndarray:
    return softmax(np.maximum(log_weights.astype(float), -1e300))


def _bias(positions: np.ndarray, weights: np.ndarray) -> float:
    """The largest significant change that weighting makes to a mean or an sd, in sds."""
    standard = (positions - positions.mean(axis=0)) / (positions.std(axis=0) + 1e-300)
    statistics = np.hstack([standard, (standard**2 - 1) / 2])
    terms = (weights - 1 / len(weights))[:, None] * statistics
    shifts, errors = np.abs(terms.sum(axis=0)), np.sqrt(len(weights)) * terms.std(axis=0)
    return float(np.max(shifts, where=shifts > _MAX_BIAS + _STANDARD_ERRORS * errors, initial=0))


def _missed_mass(components: np.ndarray, masses: np.ndarray) -> float:
    due = masses * len(components)
    missed = np.bincount(components, minlength=len(masses)) < _MISSED_BELOW * due
    # Some small components go unvisited by chance: allow for the mass expected in those.
    by_chance = (masses * np.exp(-due)).sum()
    mass = float(masses[missed].sum())
    enough = mass - 2 * by_chance > max(_MISSED_MASS, _MISSED_DRAWS / len(components))
    return mass if enough else 0.0


def judge_modes(log_weights: np.ndarray, labels: np.ndarray) -> list[Doubt]:
    """Whether weighting the paths changes the shares of the modes that `labels` puts them in."""
    inside = labels[:, None] == np.arange(labels.max() + 1)
    terms = (_normalized(log_weights) - 1 / len(labels))[:, None] * (inside - inside.mean(axis=0))
    shifts, variances = terms.sum(axis=0), len(labels) * terms.var(axis=0) + 1e-300
    deviance = (shifts**2 / variances * (1 - inside.mean(axis=0))).sum()
    error = np.abs(shifts).sum() / 2
    if error < _MAX_WEIGHT_ERROR or chdtrc(len(shifts) - 1, deviance) > _FALSE_ALARM_RATE:
        return []
    message = (
        f"Weighting the Euler paths moves {error:.0%} of the mass between modes, so the unweighted "
        "draws weigh the modes wrongly."
    )
    return [Doubt("biased_modes", message, (_GUIDE, _WEIGH))]


def judge(
    positions: np.ndarray,
    log_weights: np.ndarray,
    stein_ess: np.ndarray,
    components: np.ndarray,
    component_masses: np.ndarray,
    pareto_k: float = 0.0,
) -> list[Doubt]:
    """Doubts from paths, and from the components of an independent search that they reached."""
    found = []
    weights = _normalized(log_weights)
    share = 1 / (len(weights) * (weights**2).sum()) if np.isfinite(log_weights).any() else 0.0
    if share < _MIN_EFFECTIVE_SHARE or pareto_k > _MAX_PARETO_K:
        tail = f", with Pareto k = {pareto_k:.2f}" if pareto_k else ""
        message = (
            f"The importance weights of the Euler paths keep {share:.0%} of their effective size"
            f"{tail}, so the draws are not from the target and the evidence is unreliable."
        )
        found.append(Doubt("uneven_weights", message, (_GUIDE,)))
    elif bias := _bias(positions.astype(float), weights):
        message = (
            f"Weighting the Euler paths moves a mean or an sd by {bias:.2f} sd, so the unweighted "
            "draws are biased."
        )
        found.append(Doubt("biased_paths", message, (_GUIDE, _WEIGH)))
    if stein_ess.mean() < _MIN_STEIN_ESS:
        message = (
            f"The drift rests on {stein_ess.mean():.1f} effective particles along a path, so it "
            "follows single particles and not the target."
        )
        found.append(Doubt("degenerate_drift", message, (_GUIDE,)))
    if mass := _missed_mass(components, component_masses):
        message = (
            f"A search of the prior found {mass:.0%} of the mass where the Euler paths hardly go, "
            "so the draws and the evidence miss a mode."
        )
        found.append(Doubt("missed_mass", message, (_GUIDE,)))
    return found
