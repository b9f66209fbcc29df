"""Name the discrete site whose value a model needs while it is being traced."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from numpyro_sfs.jaxprs.program import trace_program
from numpyro_sfs.model.sites import Site, is_discrete, seeded, trace_at


def _runs_without(model: Callable[[], Any], traced: str | None, seen: list[str]) -> bool:
    """Whether it does so when every discrete site but one has a known value."""

    def known(site: Site) -> Any:
        if not is_discrete(site) or site["value"] is not None or site["name"] == traced:
            return None
        seen.append(site["name"])
        return np.ones(site["fn"].shape(), int)[()]

    def look(coordinate: jax.Array) -> None:
        trace_at(seeded(handlers.substitute(model, substitute_fn=known)), coordinate)

    with contextlib.suppress(Exception):
        trace_program(look, jax.ShapeDtypeStruct((), jnp.result_type(float)))
        return True
    return False


def blame_a_discrete_site(model: Callable[[], Any], error: Exception) -> None:
    """Raises `ValueError` from the error of tracing a model, if such a site is its cause."""
    names: list[str] = []
    if not _runs_without(model, None, names):
        return
    for name in names:
        if not _runs_without(model, name, []):
            raise ValueError(
                f"The model uses the value of the discrete site '{name}' as a shape, in an `if` or "
                "a `range`, or to index a NumPy array, and JAX cannot compile that. Give every "
                "array and plate its largest size, and switch entries off, as in "
                f"`jnp.where(jnp.arange(most) < {name}, x, 0)`. Choose with `jnp.where`, and index "
                f"with `jnp.asarray(table)[{name}]`."
            ) from error
