"""The pointwise log likelihood of each draw, under the kernel's memory cap."""

import numpy as np
from jax import Array
from numpyro import handlers

from numpyro_sfs.model.integers import ObservedInJax
from numpyro_sfs.model.sites import is_data, seeded
from numpyro_sfs.model.target import Target
from numpyro_sfs.run.record import Run


def _pointwise(target: Target, position: Array) -> dict[str, Array]:
    assert target.model is not None
    values = target.layout.unflatten(position)
    # Given the discrete sites too, the rows are independent.
    model = handlers.substitute(seeded(target.model), data=target.latent_sites(position))
    trace = handlers.trace(ObservedInJax(model)).get_trace()
    observed = {
        name: site
        for name, site in trace.items()
        if site["type"] == "sample" and site["is_observed"]
        if name not in values and name not in target.sites.discrete
    }
    # Beside real observations, a factor is far more often a prior or a Jacobian than data.
    data = {name: site for name, site in observed.items() if is_data(site)}
    return {name: site["fn"].log_prob(site["value"]) for name, site in (data or observed).items()}


def log_likelihoods(run: Run) -> dict[str, np.ndarray]:
    """For each observed site, an array of shape (chain, draw, ...)."""
    return run.mapped(lambda position: _pointwise(run.target, position))
