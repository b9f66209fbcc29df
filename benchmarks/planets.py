"""Two eccentric planets in 32 radial velocities: too many modes, and too odd ones, for a mixture.

The data are simulated, unless `--data` names a JSON file whose "data" has the lists "time",
"velocity" and "error". Each run prints the chances that a planet lies near each of two periods.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC
from scipy import special

from numpyro_sfs import (
    SFS,
    SFSWarning,
    diagnose,
    fold,
    log_evidence,
    modes,
    plots,
    sample,
    summarize_modes,
)

# Kipping's (2013) prior on the eccentricity.
_SHORTEST, _LONGEST, _ECCENTRICITY = 2.0, 100.0, (0.867, 3.03)
_PERIODS, _WINDOWS = np.array([20.9, 42.0]), np.array([0.1, 0.25])
SETTINGS = {
    "default": {},
    "jumps": {"tempering": 0},
    "diffusion": {"tempering": 0, "num_steps": 8, "num_particles": 127, "beta": 4.0},
    "tempering": {"tempering": 10},
}


def velocities(xp, days, period, amplitude, eccentricity, periastron, longitude):
    """Three of Halley's steps solve Kepler's equation."""
    mean = 2 * np.pi * days[:, None] / period + longitude - periastron
    anomaly = mean + 0.85 * eccentricity * xp.sign(xp.sin(mean))
    for _ in range(3):
        sine, slope = eccentricity * xp.sin(anomaly), 1 - eccentricity * xp.cos(anomaly)
        miss = anomaly - sine - mean
        anomaly -= miss / (slope - miss * sine / slope / 2)
    cosine, root = xp.cos(anomaly), xp.sqrt(1 - eccentricity**2)
    along = root * cosine * xp.cos(periastron) - xp.sin(anomaly) * xp.sin(periastron)
    return (amplitude * root * along / (1 - eccentricity * cosine)).sum(axis=1)


def model(days, seen, errors):
    with numpyro.plate("planet", 2):
        orbits = [
            numpyro.sample("period", dist.LogUniform(_SHORTEST, _LONGEST)),
            numpyro.sample("amplitude", dist.HalfNormal(10.0)),
            numpyro.sample("eccentricity", dist.Beta(*_ECCENTRICITY)),
            numpyro.sample("periastron", dist.Uniform(-np.pi, np.pi)),
            numpyro.sample("longitude", dist.Uniform(-np.pi, np.pi)),
        ]
    mean = numpyro.sample("offset", dist.Normal(0.0, 10.0)) + velocities(jnp, days, *orbits)
    jitter = numpyro.sample("jitter", dist.HalfNormal(5.0))
    numpyro.sample("seen", dist.Normal(mean, jnp.hypot(errors, jitter)), obs=seen)


def load(path):
    if path is None:
        rng = np.random.default_rng(0)
        days = np.sort(rng.integers(-50, 50, 32) + rng.normal(0, 0.05, 32))
        orbits = _PERIODS, *np.array([[4.5, 4.0], [0.2, 0.1], [0.5, 2.0], [1.0, -1.0]])
        return days, velocities(np, days, *orbits) + rng.normal(0, 3.7, 32), np.full(32, 1.7)
    data = json.loads(Path(path).read_text())["data"]
    days, seen, errors = (np.array(data[name]) for name in ("time", "velocity", "error"))
    return days - days.mean(), seen, errors


def by_sfs(data, seed, options):
    sizes = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4}
    mcmc = MCMC(SFS(model, **options), chain_method="sequential", **sizes)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SFSWarning)
        mcmc.run(jax.random.key(seed), *data)
        evidence, reach = log_evidence(mcmc), modes(mcmc).reach
    codes = sorted({finding.code for finding in diagnose(mcmc, evidence=True)})
    trips = reach.partition("descend from ")[2].partition(" ")[0]
    note = ", ".join([f"{trips} round trips"] * bool(trips) + (codes or ["no warning"]))
    return np.asarray(mcmc.get_samples()["period"]), None, evidence.value, evidence.se, note


def report(data, seed, path):
    """The periods and their probabilities, as a table and a figure."""
    result = fold(
        sample(model, *data, seed=seed, sfs_options=SETTINGS["tempering"]), order_by="period"
    )
    print(summarize_modes(result, sites="period").round(2))
    plots.plot_pairs(result, "period", sites="period")[0, 0].figure.savefig(path, dpi=80)
    return result


def by_dynesty(data, seed, live):
    import dynesty

    def from_the_cube(u):
        period, size = _SHORTEST * (_LONGEST / _SHORTEST) ** u[:2], special.erfinv(u) * 2**0.5
        shape, angles = special.betaincinv(*_ECCENTRICITY, u[4:6]), np.pi * (2 * u[6:10] - 1)
        return np.r_[period, 10 * size[2:4], shape, angles, 10 * special.ndtri(u[10]), 5 * size[11]]

    def log_likelihood(x):
        days, seen, errors = data
        misses = seen - x[10] - velocities(np, days, *x[:10].reshape(5, 2))
        variances = errors**2 + x[11] ** 2
        return -(misses**2 / variances + np.log(2 * np.pi * variances)).sum() / 2

    options = {"nlive": live, "periodic": [6, 7, 8, 9], "rstate": np.random.default_rng(seed)}
    sampler = dynesty.NestedSampler(log_likelihood, from_the_cube, 12, **options)
    sampler.run_nested(print_progress=False)
    found = sampler.results
    note = f"{found.ncall.sum():,} calls"
    return found.samples[:, :2], found.importance_weights(), found.logz[-1], found.logzerr[-1], note


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("samplers", nargs="*", choices=[*SETTINGS, "dynesty"])
    parser.add_argument("--data")
    parser.add_argument("--figure", help="instead, print the periods' modes, and draw them here")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--live", type=int, default=500, help="dynesty's live points")
    options = parser.parse_args()
    data = load(options.data)
    if options.figure:
        return report(data, options.seeds[0], options.figure)
    print("| Sampler | Seed | Seconds | Both | 21 days | 42 days | Neither | log Z | Says |")
    print("| --- " * 9 + "|")
    for name in options.samplers:
        for seed in options.seeds:
            start = time.perf_counter()
            found = (
                by_sfs(data, seed, SETTINGS[name])
                if name in SETTINGS
                else by_dynesty(data, seed, options.live)
            )
            (periods, weights, log_z, error, note), seconds = found, time.perf_counter() - start
            is_near = (np.abs(np.log(periods[..., None] / _PERIODS)) < _WINDOWS).any(axis=1)
            shares = np.bincount(~is_near @ [2, 1], weights, 4)
            cells = [name, seed, f"{seconds:.0f}", *(f"{x:.3f}" for x in shares / shares.sum())]
            cells += [f"{log_z:.2f} ± {error:.2f}", note]
            print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    main()
