"""Which of six collinear series explain employment? United States, 1947-1962 (Longley, 1967)."""

import numpyro
import numpyro.distributions as dist
from statsmodels.datasets import longley

from numpyro_sfs import log_evidence, modes, sample

INCLUSION, EFFECT_SD, NOISE = 0.5, 1.0, dist.LogNormal(-2.0, 1.0)


def model(x, y):
    with numpyro.plate("series", x.shape[1]):
        included = numpyro.sample("included", dist.Bernoulli(INCLUSION))
        effect = numpyro.sample("effect", dist.Normal(0, EFFECT_SD))
    noise = numpyro.sample("noise", NOISE)
    with numpyro.plate("year", len(y)):
        numpyro.sample("employment", dist.Normal(x @ (included * effect), noise), obs=y)


def load():
    """The names of the series, and the standardised series and employment."""
    data = longley.load_pandas()
    x, y = ((part - part.mean()) / part.std() for part in (data.exog, data.endog))
    return list(x.columns), x.to_numpy(), y.to_numpy()


def main(num_chains=4):
    names, x, y = load()
    result = sample(model, x, y, num_chains=num_chains, coords={"series": names})
    print(result.posterior["included"].mean(["chain", "draw"]).to_series().round(2))
    print(modes(result), log_evidence(result), sep="\n")
    return result


if __name__ == "__main__":
    main()
