"""What do the later times of the diffusion buy, and what does `beta`?

Each posterior is fitted once. Many short chains then start at exact draws, with each number of
times and each `beta`. The spread of their means gives the ESS, with far less noise than a few long
chains would, whose ESS depends on whether one of them happened to stick.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from numpyro_sfs import SFS, SFSWarning

_NUM_WARMUP = 1000


class Posterior(NamedTuple):
    log_density: Callable
    from_normals: Callable  # standard normal points in, exact draws out


NORMAL = Posterior(lambda x: -x @ x / 2, lambda z: z)


def _parabola(x):
    return (x**2 - 1) / 2


def _bananas(x):
    x = jnp.diff(x, prepend=0)
    return -(x[::2] ** 2 + (2 * (x[1::2] - _parabola(x[::2]))) ** 2).sum() / 2


def _draw_bananas(z):
    return (
        np.stack([z[:, ::2], z[:, 1::2] / 2 + _parabola(z[:, ::2])], -1).reshape(z.shape).cumsum(1)
    )


# Every second difference of the coordinates follows a parabola of the one before. Without the
# differences, the fit would take the pairs one by one.
CURVED = Posterior(_bananas, _draw_bananas)


def twice(one):
    """Two narrow copies, far apart and of equal weight."""
    return Posterior(
        lambda x: jnp.logaddexp(one.log_density(4 * (x - 3)), one.log_density(4 * (x + 3))),
        lambda z: one.from_normals(z) / 4 + np.resize([3, -3], (len(z), 1)),
    )


# With the dimension, and whether the gradient is used.
POSTERIORS = {
    "Two Gaussians, d = 10, gradients": (twice(NORMAL), 10, True),
    "Two curved modes, d = 4, no gradients": (twice(CURVED), 4, False),
    "Curved, d = 20, gradients": (CURVED, 20, True),
    "Curved, d = 10, no gradients": (CURVED, 10, False),
    "Curved, d = 20, no gradients": (CURVED, 20, False),
    "Curved, d = 30, no gradients": (CURVED, 30, False),
}


def effective_share(draws, exact):
    """Over the coordinates' normal scores and their sizes, which show the bulk and the tails."""
    ranks = [np.searchsorted(np.sort(exact[:, i]), draws[..., i]) for i in range(exact.shape[1])]
    scores = special.ndtri((np.stack(ranks, -1) + 0.5) / (len(exact) + 1))
    half = stats.halfnorm()
    standard = np.dstack([scores, (np.abs(scores) - half.mean()) / half.std()])
    return 1 / (draws.shape[1] * (standard.mean(axis=1) ** 2).mean())


def measurer(name, options):
    """The times that the plan chose, and a function of times and `beta` that gives a cell."""
    (log_density, from_normals), dimension, use_gradient = POSTERIORS[name]
    rng, key = np.random.default_rng(options.seed), jax.random.key(options.seed)
    exact = from_normals(rng.standard_normal((100_000, dimension)))
    kernel = SFS(potential_fn=lambda x: -log_density(x), use_gradient=use_gradient)
    with warnings.catch_warnings(action="ignore", category=SFSWarning):
        state = kernel.init(key, _NUM_WARMUP, jnp.zeros(dimension))

    def advance(state, _):
        state = kernel.sample(state, (), {})
        return state, (state.z, state.num_steps)

    state, _ = jax.lax.scan(advance, state, length=_NUM_WARMUP)

    @jax.jit
    def chains(plan):
        def chain(start):
            first = state._replace(z=start[0], rng_key=start[1], adapt_state=plan)
            return jax.lax.scan(advance, first, length=options.draws)[1]

        starts = jnp.asarray(exact[: options.chains]), jax.random.split(key, options.chains)
        return jax.lax.map(chain, starts)

    def cell(times, beta, more_jumps=0):
        plan = state.adapt_state | {"num_steps": jnp.full_like(state.i, times)}
        plan["num_picks"] = plan["num_picks"] + more_jumps
        plan["reference"] = plan["reference"] | {"beta": jnp.full_like(plan["log_z"], beta)}
        draws, evaluations = map(np.asarray, chains(plan))
        share = effective_share(draws, exact)
        return f"{100 * share:.0f} % at {evaluations.mean():,.0f}"

    return int(state.adapt_state["num_steps"]), cell


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--times", type=int, nargs="+", default=[1, 2, 4, 8])
    parser.add_argument("--betas", type=float, nargs="+", default=[1, 5], help="besides 2")
    parser.add_argument("--chains", type=int, default=128)
    parser.add_argument("--draws", type=int, default=25, help="in each chain")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="the posteriors whose name holds this")
    options = parser.parse_args()
    print("Each cell has the effective share of the draws, and the evaluations of one draw.\n")
    columns = (
        [f"{n} steps" for n in options.times]
        + ["Jumps instead"]
        + [f"β = {b:g}" for b in options.betas]
    )
    print(
        "| Posterior | Planned |", " | ".join(columns), "|\n" + "| --- " * (2 + len(columns)) + "|"
    )
    for name in (name for name in POSTERIORS if options.only in name):
        planned, cell = measurer(name, options)
        cells = [cell(n, 2) for n in options.times] + [cell(1, 2, more_jumps=planned - 1)]
        cells += [cell(planned, beta) for beta in options.betas]
        print(f"| {name} | {planned} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
