"""How long is the sunspot cycle, if we only looked every seventh year?

Such sampling cannot tell a frequency f from 1/7 - f or 1/7 + f. One extra year helps a little.
The data are the yearly sunspot numbers for 1700-2008, from NOAA by way of statsmodels.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from statsmodels.datasets import sunspots

from numpyro_sfs import modes, sample

SHORTEST, LONGEST, NOISE, COEFFICIENT_SD = 4.0, 25.0, 2.0, 5.0


def cycle(year, activity):
    period = numpyro.sample("period", dist.LogUniform(SHORTEST, LONGEST))
    coef = numpyro.sample("coef", dist.Normal(0.0, COEFFICIENT_SD).expand([3]).to_event(1))
    phase = 2 * jnp.pi * year / period
    mean = coef[0] + coef[1] * jnp.sin(phase) + coef[2] * jnp.cos(phase)
    with numpyro.plate("year", len(year)):
        numpyro.sample("activity", dist.Normal(mean, NOISE), obs=activity)


def load():
    data = sunspots.load_pandas().data
    year = data["YEAR"].to_numpy()
    seen = (year >= 1850) & ((year % 7 == 0) | (year == 1950))
    # The square root evens out the noise.
    return year[seen] - 1930, np.sqrt(data["SUNACTIVITY"].to_numpy()[seen])


def main():
    result = sample(cycle, *load())
    print(modes(result))
    return result


if __name__ == "__main__":
    main()
