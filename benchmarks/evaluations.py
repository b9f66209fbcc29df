"""Count the density evaluations of SFS. A callback in the model would spoil the timing."""

import contextlib
from unittest import mock

import numpy as np
from numpyro.infer import MCMC

from numpyro_sfs.chains.schemes import GuidedScheme
from numpyro_sfs.fit.problem import Problem


@contextlib.contextmanager
def counting():
    """A list that gains an entry for each batch of the fit, and for the kept draws of each run."""
    counts, at, run = [], Problem.at, MCMC.run

    def counted_at(problem, positions):
        counts.append(len(positions))
        return at(problem, positions)

    def counted_run(mcmc, *args, **kwargs):
        run(mcmc, *args, **kwargs)
        counts.append(np.asarray(mcmc.get_extra_fields(True)["num_steps"], float).sum())

    fields = *GuidedScheme.default_fields, "num_steps"
    with (
        mock.patch.object(Problem, "at", counted_at),
        mock.patch.object(MCMC, "run", counted_run),
        mock.patch.object(GuidedScheme, "default_fields", fields),
    ):
        yield counts
