"""Fill the record of a run from a finished `MCMC`."""

import jax
import numpy as np
from numpyro.infer import MCMC

from numpyro_sfs.checks.doubts import Voice
from numpyro_sfs.checks.findings import Announcer
from numpyro_sfs.checks.warmup import NO_MASS
from numpyro_sfs.jaxprs.compiling import has_tracer
from numpyro_sfs.kernel import SFS, session_of
from numpyro_sfs.run.record import Draws, Run, of_chain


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
        raise ValueError(Voice(Announcer()).worded([NO_MASS])[0].message)
    positions = mcmc.get_extra_fields(group_by_chain=True)["record"]["position"]
    if mcmc.post_warmup_state is state and not np.asarray(positions).any():
        raise ValueError("This `MCMC` has only warmed up, and has no draws. Call `mcmc.run`.")


def read(mcmc: MCMC) -> tuple[Run, Voice]:
    """Its record, and what speaks for it."""
    check_finished(mcmc)
    state, last = mcmc.last_state, jax.tree.map(np.asarray, mcmc.last_state.z)
    example = of_chain(last, 0) if np.ndim(state.i) else last
    # `MCMC` has no public way to its arguments; ArviZ reads the same two attributes.
    args, kwargs = mcmc._args, mcmc._kwargs
    session = session_of(mcmc.sampler, args, kwargs, example)
    target = session.target if session.target.model is None else session.target.as_stored(example)
    given = mcmc.sampler.model, args, kwargs
    return Run.of(target, Draws.of(mcmc), state, given, mcmc.postprocess_fn), session.voice
