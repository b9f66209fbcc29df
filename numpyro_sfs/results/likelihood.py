"""The pointwise log likelihood of each draw, under the kernel's memory cap."""

import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers

from numpyro_sfs.diffusion import noise
from numpyro_sfs.model.enumerated import with_discrete_sites
from numpyro_sfs.model.program import trace_program
from numpyro_sfs.model.sites import has_layer, seeded
from numpyro_sfs.model.target import Target
from numpyro_sfs.results.record import Run


def _pointwise(target: Target, position: Array, stream: noise.Stream) -> dict[str, Array]:
    assert target.model is not None
    values = target.layout.unflatten(position)
    latent = {name: x for name, x in target.constrain(values).items() if name in values}
    model = handlers.substitute(seeded(target.model), data=latent)
    if target.sites.discrete:
        # Given them, the rows are independent.
        model = with_discrete_sites(model, target.sites, noise.key_of(stream))
    trace = handlers.trace(model).get_trace()
    observed = {
        name: site
        for name, site in trace.items()
        if site["type"] == "sample" and site["is_observed"]
        if name not in values and name not in target.sites.discrete
    }
    # Beside real observations, a factor is far more often a prior or a Jacobian than data.
    data = {name: site for name, site in observed.items() if not has_layer(site, dist.Unit)}
    return {name: site["fn"].log_prob(site["value"]) for name, site in (data or observed).items()}


def log_likelihoods(run: Run) -> dict[str, np.ndarray]:
    """For each observed site, an array of shape (chain, draw, ...)."""
    chains, draws, d = run.positions.shape
    streams = np.random.default_rng(0).integers(2**32, size=(chains * draws, 2), dtype=np.uint32)
    inputs = run.positions.reshape(-1, d), streams
    program, _ = trace_program(
        lambda *x: _pointwise(run.target, *x), inputs[0][0], inputs[1][0], ledger=run.target.ledger
    )
    found = program.map(run.target.max_memory_mb, *inputs)
    return {name: np.asarray(x).reshape(chains, draws, *x.shape[1:]) for name, x in found.items()}
