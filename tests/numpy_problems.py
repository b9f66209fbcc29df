"""Problems for the fit alone, which need no compiling."""

import numpy as np

from numpyro_sfs.chains.outcome import outcome_of
from numpyro_sfs.checks.warmup import judge
from numpyro_sfs.fit import warmup
from numpyro_sfs.fit.own_scout import start_chain
from numpyro_sfs.fit.problem import Problem
from numpyro_sfs.fit.request import Request
from numpyro_sfs.proposals.reference import Gaussian
from numpyro_sfs.proposals.scales import diagonal_scale


def bowl(x):
    return -(x**2).sum(axis=1) / 2, -x


def normal(mean, sd):
    mean = np.atleast_1d(np.asarray(mean, float))
    return Gaussian(mean, diagonal_scale(np.full(len(mean), sd, float)))


def problem_of(density, dimension, rng, has_gradient=True, prior_sd=1.0, guess=np.nan, **facts):
    def evaluate(x):
        values, scores = (part.astype(np.float32) for part in density(x.astype(float)))
        scores = scores if has_gradient else np.full_like(x, np.nan)
        return np.where(np.isfinite(values), values, -np.inf), scores

    prior = rng.normal(0, prior_sd, (2048, dimension)).astype(np.float32)
    return Problem(evaluate, prior, np.full(dimension, guess), 2.0, has_gradient, **facts)


def chain_of(problem, rng, found):
    """What a chain's state would hold of a fit, and the codes of its warnings."""
    with np.errstate(all="ignore"):
        outcome = outcome_of(found, start_chain(problem, rng, found), np.float32)
    return outcome, {finding.code for finding in judge(outcome.checks)}


def warmed_up(problem, rng, num_warmup=1000):
    """A fit, and `chain_of` it."""
    with np.errstate(all="ignore"):
        found = warmup.fit(problem, rng, Request(num_warmup))
    return found, *chain_of(problem, rng, found)
