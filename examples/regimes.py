"""How many regimes has the growth of the US economy had, from 1959 to 2009?

The data are from the Federal Reserve Bank of St. Louis, as statsmodels ships them. The regimes of a
hidden Markov model can be renamed, so each of its modes comes in several copies.
"""

import argparse

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from statsmodels.datasets import macrodata

from numpyro_sfs import compare_evidence, fold, modes, plots, sample, select_mode, summarize_modes

# A regime is expected to last about this many quarters.
PERSISTENCE = 10


def load():
    """Growth of real GDP, in per cent a quarter."""
    return 100 * np.diff(np.log(macrodata.load_pandas().data["realgdp"].to_numpy()))


def regimes(growth, count):
    with numpyro.plate("regime", count):
        mean = numpyro.sample("mean", dist.Normal(0.75, 1.0))
        spread = numpyro.sample("spread", dist.LogNormal(-0.3, 0.5))
    densities = dist.Normal(mean, spread).log_prob(growth[:, None])
    if count == 1:
        return numpyro.factor("growth", densities.sum())
    odds = np.where(np.eye(count), PERSISTENCE - 1, 1 / (count - 1))
    moves = numpyro.sample("moves", dist.Dirichlet(2 * odds))
    numpyro.deterministic("quarters", 1 / (1 - jnp.diagonal(moves)))

    def observe(belief, likelihoods):
        joint = belief * likelihoods
        return (joint[:, None] / joint.sum() * moves).sum(axis=0), joint.sum()

    top = densities.max(axis=1, keepdims=True)
    _, chances = jax.lax.scan(observe, jnp.ones(count) / count, jnp.exp(densities - top))
    numpyro.factor("growth", jnp.log(chances).sum() + top.sum())


def main(counts=(1, 2, 3), picture=None, **options):
    runs = {count: sample(regimes, load(), count, **options) for count in counts}
    table = compare_evidence(runs)
    best = runs[table.index[0]]
    print(table.rename_axis("regimes").round(3).to_string(), modes(best), sep="\n\n")
    print("\nEach mode:", summarize_modes(best, ["mean", "spread"]).round(2), sep="\n")
    print("\nThe heaviest:", az.summary(select_mode(best, 0), ["mean", "spread"]), sep="\n")
    if picture:
        plots.plot_pairs(fold(best), ["spread"])[0, 0].figure.savefig(picture, dpi=80)
    return table, best


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", help="save a corner plot to this file")
    main(picture=parser.parse_args().picture)
