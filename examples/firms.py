"""When did each of eleven firms change how much it invests, for its value?

The data are Grunfeld's (1958), for 1935 to 1954, as statsmodels ships them.
"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

from numpyro_sfs import modes, sample_many


def model(year, log_rate):
    change = numpyro.sample("change", dist.Uniform(1936, 1953))
    level = numpyro.sample("level", dist.Normal(-2, 1))
    shift = numpyro.sample("shift", dist.Normal(0, 0.5))
    noise = numpyro.sample("noise", dist.LogNormal(-1.5, 0.5))
    # A change takes about a year.
    mean = level + shift * jax.nn.sigmoid(4 * (year - change))
    with numpyro.plate("year", len(year)):
        numpyro.sample("log_rate", dist.Normal(mean, noise), obs=log_rate)


def load():
    from statsmodels.datasets import grunfeld

    return {
        firm: {
            "year": x["year"].to_numpy(),
            "log_rate": np.log(x["invest"] / x["value"]).to_numpy(),
        }
        for firm, x in grunfeld.load_pandas().data.groupby("firm")
    }


def main(firms, workers=None):
    catalogue = sample_many(model, firms, workers=workers, sites="change")
    print(catalogue.table.drop(columns="seed").round(2).to_string())
    least_certain = catalogue.table["mode_weight"].idxmin()
    print(least_certain, modes(catalogue[least_certain], sites="change"), sep="\n")
    return catalogue


if __name__ == "__main__":
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        main(load(), pool)
