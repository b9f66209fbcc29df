"""Count the density evaluations of SFS. A callback in the model would spoil the timing."""

import contextlib
from unittest import mock

import numpy as np
from numpyro.infer import MCMC

from numpyro_sfs.fit.problem import Problem
from numpyro_sfs.run import loop
from numpyro_sfs.run.schemes import GuidedScheme


@contextlib.contextmanager
def counting():
    """A list that gains an entry for each batch of the fit, and for the kept draws of each run."""
    counts, at, run, run_chain = [], Problem.at, MCMC.run, loop.run_chain

    def counted_at(problem, positions):
        counts.append(len(positions))
        return at(problem, positions)

    def counted_run(mcmc, *args, **kwargs):
        run(mcmc, *args, **kwargs)
        counts.append(np.asarray(mcmc.get_extra_fields(True)["num_steps"], float).sum())

    def counted_chain(*arguments):
        finished = run_chain(*arguments)
        counts.append(finished.evaluations[1])
        return finished

    fields = *GuidedScheme.default_fields, "num_steps"
    with (
        mock.patch.object(Problem, "at", counted_at),
        mock.patch.object(MCMC, "run", counted_run),
        mock.patch.object(loop, "run_chain", counted_chain),
        mock.patch.object(GuidedScheme, "default_fields", fields),
    ):
        yield counts
