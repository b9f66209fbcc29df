"""Read a finished `MCMC`."""

from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC

from numpyro_sfs.checks.warmup import NO_MASS
from numpyro_sfs.jaxprs.compiling import has_tracer
from numpyro_sfs.kernel import SFS, target_of
from numpyro_sfs.run.record import Run, of_chain
from numpyro_sfs.state import EulerState
from numpyro_sfs.stored.plan import plan_on_the_host


def check_finished(mcmc: MCMC) -> None:
    """Raises if `mcmc` is no finished SFS run, or if its fit failed."""
    kernel, state = getattr(mcmc, "sampler", None), getattr(mcmc, "last_state", None)
    if not isinstance(kernel, SFS):
        raise TypeError(
            f"Expected an `MCMC` whose kernel is `SFS`, and got {type(kernel or mcmc).__name__}. "
            "Run `MCMC(SFS(model), ...)` and pass that."
        )
    if state is None:
        raise ValueError("This `MCMC` has no draws yet. Call `mcmc.run` first.")
    if has_tracer(state):
        raise ValueError(
            "This `MCMC` ran inside `jit` or `vmap`, so its draws are not available here. Return "
            "`mcmc.get_samples()` from the transformed function, or run it outside."
        )
    if not np.all(state.warmup_checks["found_mass"]):
        raise ValueError(NO_MASS)
    positions = mcmc.get_extra_fields(group_by_chain=True)["record"]["position"]
    if mcmc.post_warmup_state is state and not np.asarray(positions).any():
        raise ValueError("This `MCMC` has only warmed up, and has no draws. Call `mcmc.run`.")


def example_of(mcmc: MCMC) -> Any:
    """One unconstrained draw, which shows the shapes of a potential function's parameters."""
    last = jax.tree.map(np.asarray, mcmc.last_state.z)
    return of_chain(last, 0) if np.ndim(mcmc.last_state.i) else last


def read(mcmc: MCMC) -> Run:
    """The arrays of a finished run."""
    check_finished(mcmc)
    kernel, state = mcmc.sampler, mcmc.last_state
    per_chain = jax.tree.map(np.asarray, (state.adapt_state, state.warmup_checks))
    if np.ndim(state.i) == 0:
        per_chain = jax.tree.map(lambda x: x[None], per_chain)
    adapt_state, checks = per_chain
    plans = [plan_on_the_host(of_chain(adapt_state, x)) for x in range(np.size(state.i))]
    fields = jax.tree.map(np.asarray, dict(mcmc.get_extra_fields(group_by_chain=True)))
    fields |= fields.pop("record")
    # `MCMC` has no public way to its arguments; ArviZ reads the same two attributes.
    target = target_of(kernel, mcmc._args, mcmc._kwargs, example_of(mcmc))
    return Run(target, isinstance(state, EulerState), fields, plans, checks)
