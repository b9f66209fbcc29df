"""Is a basin as small as `modes` says found 95 times in 100?

Each density has half of its mass in a mode whose basin is exactly the share of the prior that a
first warm-up on that family states, and then a fifth of that. Only warm-up is run.
"""

import argparse
import functools
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import densities as d
from search import warm_up

from numpyro_sfs.results.reach import smallest_basin

FAMILIES = {
    "A ball, d = 3": ("gradients", lambda rng, basin: d.needle(rng, 3, basin)),
    "A ball, d = 3, for a slow model": ("slow", lambda rng, basin: d.needle(rng, 3, basin)),
    "A half-space, d = 10": ("gradients", lambda rng, basin: d.corner(rng, 10, d.NORMAL, basin)),
    "A half-space, d = 40": ("large", lambda rng, basin: d.corner(rng, 40, d.NORMAL, basin)),
    "A half-space in a hierarchy, d = 40": (
        "large",
        lambda rng, basin: d.corner(rng, 40, d.funnel(0.4), basin),
    ),
    "A half-space without gradients, d = 12": (
        "wide",
        lambda rng, basin: d.corner(rng, 12, d.STUDENT, basin),
    ),
    "A half-space without gradients, d = 30": (
        "wide",
        lambda rng, basin: d.corner(rng, 30, d.NORMAL, basin),
    ),
}


def _warm_up(name, basin, seed):
    kind, family = FAMILIES[name]
    return warm_up(kind, functools.partial(family, basin=basin), seed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="the densities whose name holds this")
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    print("| Basin | Stated reach | Found at that size | Found at a fifth of it |")
    print("| --- " * 4 + "|")
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        for name in (name for name in FAMILIES if options.only in name):
            stated, cells = smallest_basin(_warm_up(name, 0.01, 0).prior_starts), []
            for basin in stated, stated / 5:
                outcomes = pool.map(functools.partial(_warm_up, name, basin), range(options.seeds))
                cells.append(f"{sum(not x.has_missed for x in outcomes)} of {options.seeds}")
            print(f"| {name} | 1 / {1 / stated:.0f} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
