"""Warm-up's results as the plain dictionaries that a state holds, and back."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from numpyro_sfs.mixture.reference import Reference
from numpyro_sfs.mixture.scales import DenseScale, LowRankScale
from numpyro_sfs.warmup.fit import Fit


def store_reference(reference: Reference) -> dict[str, Any]:
    """A reference as dictionaries of arrays."""
    return reference._replace(scales=reference.scales._asdict())._asdict()  # type: ignore[arg-type]


def load_reference(stored: dict[str, Any]) -> Reference:
    """The inverse of `store_reference`."""
    kind = DenseScale if "factor" in stored["scales"] else LowRankScale
    return Reference(**stored)._replace(scales=kind(**stored["scales"]))


def search_checks(fit: Fit) -> dict[str, Array]:
    """What the search says of itself."""
    checks = fit.coverage._asdict() | {
        "found_mass": fit.found_mass,
        "has_gradient": fit.has_gradient,
        "dimension": len(fit.position),
    }
    return {name: jnp.asarray(value, float) for name, value in checks.items()}
