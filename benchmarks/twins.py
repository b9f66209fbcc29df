"""Models of PyMC and Bambi beside their NumPyro twins: the same answer, and about the same wait.

It needs `pip install ".[pymc]" bambi`. Both twins run in float64, each in a process of its own.
"""

import argparse
import subprocess
import sys
import time

import arviz  # noqa: F401  (no run is timed on its imports)
import bambi as bmb
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pymc as pm
from numpyro import sample as site

import numpyro_sfs
from numpyro_sfs.model import from_pymc


def mixture(rng):
    y = np.r_[rng.normal(-3, 1, 20), rng.normal(0, 1, 25), rng.normal(4, 1, 30)]
    with pm.Model(coords={"part": list("abc"), "row": range(len(y))}) as model:
        weights = pm.Dirichlet("weights", np.full(3, 2.0), dims="part")
        means, sd = pm.Normal("means", 0, 5, dims="part"), pm.HalfNormal("sd", 2, initval=1.0)
        pm.NormalMixture("y", weights, means, sd, observed=y, dims="row")

    def twin():
        weights = dist.Categorical(site("weights", dist.Dirichlet(np.full(3, 2.0))))
        means, sd = site("means", dist.Normal(np.zeros(3), 5)), site("sd", dist.HalfNormal(2))
        site("y", dist.MixtureSameFamily(weights, dist.Normal(means, sd)), obs=y)

    return model, twin


def correlated_effects(rng):
    group, x = np.repeat(range(6), 10), np.c_[np.ones(60), rng.normal(size=60)]
    y = (rng.normal(0, 0.8, (6, 2))[group] * x).sum(axis=1) + rng.normal(0, 0.7, 60)
    with pm.Model() as model:
        sds = pm.LogNormal.dist(0, 0.3, shape=2)
        root, correlations, _ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=sds)
        pm.Deterministic("rho", correlations[0, 1])
        effects = pm.Normal("unit", shape=(6, 2)) @ root.T
        pm.Normal("y", (effects[group] * pm.Data("x", x)).sum(axis=1), 0.7, observed=y)

    def twin():
        sds, root = site("sds", dist.LogNormal(np.zeros(2), 0.3)), site("L", dist.LKJCholesky(2, 2))
        numpyro.deterministic("rho", root[1, 0])
        effects = site("unit", dist.Normal(np.zeros((6, 2)))) @ (sds[:, None] * root).T
        site("y", dist.Normal((effects[group] * x).sum(axis=1), 0.7), obs=y)

    return model, twin


def change_point(rng):
    years = np.arange(1900, 1940)
    counts = rng.poisson(np.where(years < 1915, 4, 2))
    with pm.Model() as model:
        year, rates = pm.DiscreteUniform("year", 1900, 1939), pm.Exponential("rates", 0.3, shape=2)
        pm.Poisson("counts", pm.math.switch(years < year, rates[0], rates[1]), observed=counts)

    def twin():
        # As in PyMC's, the year is sampled and not summed out.
        year = site("year", dist.DiscreteUniform(1900, 1939), infer={"enumerate": "none"})
        rates = site("rates", dist.Exponential(np.full(2, 0.3)))
        site("counts", dist.Poisson(jnp.where(years < year, rates[0], rates[1])), obs=counts)

    return model, twin


def period_search(rng):
    days = 30 * np.arange(12) + rng.normal(0, 0.5, 12)
    y = 2 * np.cos(2 * np.pi * days / 130 + 3) + rng.normal(0, 0.7, 12)
    with pm.Model() as model:
        period, phase = pm.LogNormal("period", 4, 0.8), pm.VonMises("phase", 0, 0.1)
        wave = pm.HalfNormal("height", 3) * pm.math.cos(2 * np.pi * days / period + phase)
        pm.Normal("y", wave, 0.7, observed=y)

    def twin():
        period, phase = site("period", dist.LogNormal(4, 0.8)), site("phase", dist.VonMises(0, 0.1))
        wave = site("height", dist.HalfNormal(3)) * jnp.cos(2 * np.pi * days / period + phase)
        site("y", dist.Normal(wave, 0.7), obs=y)

    return model, twin


def _normal(sd):
    return bmb.Prior("Normal", mu=0, sigma=sd)


def bambi_groups(rng):
    group, x = np.repeat(range(5), 8), rng.normal(10, 1, 40)
    y = rng.normal(size=5)[group] + 0.5 * x + rng.normal(size=40)
    scale = bmb.Prior("LogNormal", mu=0, sigma=0.4)
    priors = {"Intercept": _normal(10), "x": _normal(2), "sigma": scale, "1|g": _normal(scale)}
    model = bmb.Model("y ~ x + (1|g)", pd.DataFrame({"y": y, "x": x, "g": group}), priors=priors)

    def twin():
        level, slope = site("level", dist.Normal(0, 10)), site("x", dist.Normal(0, 2))
        intercept = numpyro.deterministic("Intercept", level - slope * x.mean())
        spread, sigma = (site(name, dist.LogNormal(0, 0.4)) for name in ("1|g_sigma", "sigma"))
        effects = spread * site("1|g_offset", dist.Normal(np.zeros(5)))
        site("y", dist.Normal(intercept + slope * x + effects[group], sigma), obs=y)

    return model, twin


def bambi_logistic(rng):
    kind, x = np.repeat(range(3), 20), rng.normal(3, 1, 60)
    y = rng.binomial(1, 1 / (1 + np.exp(4 - x - kind)))
    table = pd.DataFrame({"y": y, "x": x, "kind": np.array(list("abc"))[kind]})
    priors = {"Intercept": _normal(3), "x": _normal(2), "kind": _normal(2)}
    model = bmb.Model("y ~ x + kind", table, family="bernoulli", priors=priors)
    design = np.c_[x, kind == 1, kind == 2]

    def twin():
        slope, shifts = site("x", dist.Normal(0, 2)), site("kind", dist.Normal(np.zeros(2), 2))
        level, slopes = site("level", dist.Normal(0, 3)), jnp.append(slope, shifts)
        intercept = numpyro.deterministic("Intercept", level - design.mean(axis=0) @ slopes)
        site("y", dist.Bernoulli(logits=intercept + design @ slopes), obs=y)

    return model, twin


MODELS = mixture, correlated_effects, change_point, period_search, bambi_groups, bambi_logistic
TWINS = {pair.__name__: pair for pair in MODELS}


def measure(name, side):
    """The seconds in all and in translating, and the log evidence."""
    numpyro.enable_x64()
    model, spent = TWINS[name](np.random.default_rng(0))[side], [0.0]
    translate = from_pymc.Translation.__init__

    def timed(*arguments):
        spent[0] -= time.perf_counter()
        translate(*arguments)
        spent[0] += time.perf_counter()

    from_pymc.Translation.__init__, start = timed, time.perf_counter()
    result = numpyro_sfs.sample(model)
    return time.perf_counter() - start, spent[0], numpyro_sfs.log_evidence(result).value


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    if child := parser.parse_args().child:
        sys.exit(print(*measure(child[0], int(child[1]))))
    print("| Model | Seconds | Of those, PyMC's | Its twin's seconds | log Z | Its twin's |")
    print("| --- " * 6 + "|")
    for name in TWINS:
        commands = ([sys.executable, __file__, "--child", name, side] for side in "01")
        ours, twins = (np.array(subprocess.check_output(x).split(), float) for x in commands)
        seconds = " | ".join(f"{x:.1f}" for x in (*ours[:2], twins[0]))
        print(f"| {name} | {seconds} | {ours[2]:.3f} | {twins[2]:.3f} |", flush=True)
