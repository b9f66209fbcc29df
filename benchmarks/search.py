"""How often does the search miss a mode, and does it say so?

Only warm-up is run, on the NumPy densities of `densities.py`.
A mode is missed if the reference has under a twentieth of the density that it should have there.
Where carried jumps raise no warning, it need only have a component with a twentieth of its share.
A false alarm is any warning of a run that missed nothing.
"""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import densities as d
import numpy as np

from numpyro_sfs.chains.outcome import outcome_of
from numpyro_sfs.checks.warmup import judge
from numpyro_sfs.fit.folding import FoldedProblem
from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.own_scout import start_chain
from numpyro_sfs.fit.problem import CHEAP, Problem
from numpyro_sfs.fit.request import Request
from numpyro_sfs.fit.warmup import fit
from numpyro_sfs.moves.carry import Carry
from numpyro_sfs.structure.shapes import SiteShape

_NUM_WARMUP, _NUM_CHAINS, _MIN_OVERLAP = 1000, 4, 0.05

SMALL = {
    "40 modes, d = 2": lambda rng: d.scattered(rng, 2, 40, sd=0.01),
    "6 modes, d = 5": lambda rng: d.scattered(rng, 5, 6),
    "4 modes, d = 10": lambda rng: d.scattered(rng, 10, 4, sd=0.1),
    "A mode 4 times narrower, d = 5": lambda rng: d.opposite(rng, 5, narrower=4),
    "A mode 3 times narrower, d = 10": lambda rng: d.opposite(rng, 10, narrower=3),
    "A mode of 1 %, d = 6": lambda rng: d.opposite(rng, 6, weight=0.01),
    "2 close neighbours, d = 5": lambda rng: d.neighbours(rng, 5),
    "3 of 40 aliases, d = 3": lambda rng: d.aliases(rng, 3, 40),
    "A needle of 1 / 1,000, d = 3": lambda rng: d.needle(rng, 3, 1e-3),
    "A needle of 1 / 10,000, d = 3": lambda rng: d.needle(rng, 3, 1e-4),
    "A spike on a mode, d = 2": lambda rng: d.spike(rng, 2, 100),
    "2 bananas, d = 4": lambda rng: d.opposite(rng, 4, d.banana(), sd=0.08),
    "2 thin rings, d = 2": lambda rng: d.opposite(rng, 2, d.ring(0.01), sd=0.5),
    "2 funnels, d = 6": lambda rng: d.opposite(rng, 6, d.funnel(0.7), sd=0.05),
    "3 modes with steps, d = 3": lambda rng: d.scattered(rng, 3, 3, d.STAIRS),
    "8 modes against a bound, d = 2": lambda rng: d.scattered(rng, 2, 8, d.WALL, sd=0.02),
    "3 modes with heavy tails, d = 4": lambda rng: d.scattered(rng, 4, 3, d.STUDENT),
    "One mode far from the prior, d = 8": lambda rng: d.single(rng, 8, d.NORMAL, 0.01, 8),
}
WITH_GRADIENTS = {
    "3 thin rings at once, d = 6": lambda rng: d.single(rng, 6, d.ring(0.005), 1.0),
    "A spike on a mode, d = 3": lambda rng: d.spike(rng, 3, 100),
    "One funnel, d = 10": lambda rng: d.single(rng, 10, d.funnel(1.5)),
    "10 free signs, d = 10": lambda _: d.Blocks(10, 0.0),
    "10 free choices, d = 10": lambda _: d.Blocks(10, 0.7),
    "6 blocks with 3 of 40 aliases, d = 12": lambda rng: d.Beside(
        tuple(d.aliases(rng, 2, 40) for _ in range(6))
    ),
}
LARGE = {
    "4 modes, d = 40": lambda rng: d.scattered(rng, 40, 4, sd=0.1),
    "One hierarchy, d = 50": lambda rng: d.single(rng, 50, d.funnel(0.7)),
    "2 hierarchies, d = 30": lambda rng: d.opposite(rng, 30, d.funnel(0.4), 0.1, weight=0.3),
    "A hierarchy of 3 %, d = 30": lambda rng: d.opposite(rng, 30, d.funnel(0.4), 0.1, 1.5, 0.03),
    "4 modes inside a hierarchy, d = 40": lambda rng: d.embedded(rng, 40, 4, d.funnel(0.4)),
    "2 hierarchies, d = 150": lambda rng: d.opposite(rng, 150, d.funnel(0.5), 0.1, 1.5, 0.2),
    "A banana and a Gaussian, d = 60": lambda rng: d.unlike(rng, 60, d.banana(0.7)),
    "A banana and a Gaussian, d = 150": lambda rng: d.unlike(rng, 150, d.banana(0.6)),
    "2 bananas, d = 26": lambda rng: d.opposite(rng, 26, d.banana(0.2), sd=0.08),
    "3 of 150 aliases in a hierarchy, d = 40": lambda rng: d.in_a_hierarchy(
        rng, 40, d.aliases(rng, 1, 150)
    ),
    "3 of 40 aliases in a hierarchy, d = 305": lambda rng: d.in_a_hierarchy(
        rng, 305, d.aliases(rng, 5, 40)
    ),
    "40 modes, d = 50": lambda rng: d.scattered(rng, 50, 40),
    "10 modes with heavy tails, d = 50": lambda rng: d.scattered(rng, 50, 10, d.STUDENT),
    "2 modes along no axis, d = 100": lambda rng: d.along_no_axis(rng, 100),
}
# Without gradients, past the dimension up to which tempering alone is trusted.
SMOOTH = {
    "3 modes with heavy tails, d = 12": lambda rng: d.scattered(rng, 12, 3, d.STUDENT),
    "6 modes against a bound, d = 14": lambda rng: d.scattered(rng, 14, 6, d.WALL),
    "2 bananas along no axis, d = 18": lambda rng: d.turned(
        rng, d.opposite(rng, 18, d.banana(0.3), sd=0.08, weight=0.3)
    ),
    "A mode 2 times narrower, d = 20": lambda rng: d.opposite(rng, 20, narrower=2),
    "A mode of 1 %, d = 24": lambda rng: d.opposite(rng, 24, weight=0.01),
    "8 modes, d = 30": lambda rng: d.scattered(rng, 30, 8),
}
ROUGH = {
    "3 modes with steps, d = 12": lambda rng: d.scattered(rng, 12, 3, d.STAIRS),
    "2 modes against minus infinity, d = 12": lambda rng: d.opposite(rng, 12, d.CUT),
    "2 modes in a flat half, d = 12": lambda rng: d.floored(rng, d.opposite(rng, 12), 0.5),
    "2 funnels, d = 12": lambda rng: d.opposite(rng, 12, d.funnel(0.5), sd=0.05),
    "4 modes with noise of 0.02, d = 20": lambda rng: d.noisy(d.scattered(rng, 20, 4), 0.02),
    "3 modes in a float32 sum of 10⁵, d = 30": lambda rng: d.rounded(d.scattered(rng, 30, 3), 1e5),
}
# For each kind of model, what the fit is told of it, and its densities.
KINDS = {
    "gradients": ({"has_gradient": True}, SMALL | WITH_GRADIENTS),
    "slow": ({"has_gradient": True, "cost": 1000 * CHEAP}, SMALL),
    "large": ({"has_gradient": True}, LARGE),
    "gradient-free": ({"has_gradient": False}, SMALL),
    "costly": ({"has_gradient": False, "is_costly": True}, SMALL),
    "wide": ({"has_gradient": False, "is_costly": True}, SMOOTH | ROUGH),
}


class Outcome(NamedTuple):
    has_missed: bool
    codes: set[str]
    evaluations: int
    prior_starts: int  # which the statement of reach rests on
    overlap: float  # of the reference with the target: about how often a single jump is accepted
    jump_rate: float  # as the fit foretells it


def _problem(density, prior_draws, has_gradient, **facts):
    def evaluate(x):
        values, scores = (part.astype(np.float32) for part in density.at(x.astype(float)))
        values = np.where(np.isfinite(values), values, -np.inf)
        return values, scores if has_gradient else np.full_like(x, np.nan)

    size = density.dimension
    sites = (SiteShape("x", np.arange(size)),)
    guess = np.full(size, np.nan)
    return Problem(
        evaluate, prior_draws, guess, 2.0, has_gradient, sites=sites, max_memory_mb=256, **facts
    )


def _log_ratios(problem, rng, plan, draws):
    """Of the target to the reference."""
    points = problem.at(draws)
    if plan.product is not None:
        return points.values - plan.product.log_density(points.positions)
    if plan.symmetry:
        points = FoldedProblem.of(problem, plan.symmetry, np.inf).fold(rng, *points[:2])
    return points.values - mixtures.log_density(plan.reference, points.positions, with_tails=True)


def _has_a_component(plan, draws, weight):
    """Whether those that lie among a mode's draws have a twentieth of its weight."""
    if plan.symmetry:
        draws, _ = plan.symmetry.fold(draws)
    centres = plan.reference.centres()
    is_inside = ((centres > draws.min(axis=0)) & (centres < draws.max(axis=0))).all(axis=1)
    return np.exp(plan.reference.log_weights) @ is_inside > _MIN_OVERLAP * weight


def warm_up(kind, family, seed):
    """The shared fit, and the scout that each chain adds, on a family or that of a name."""
    (facts, families), rng = KINDS[kind], np.random.default_rng(seed)
    density = (families[family] if isinstance(family, str) else family)(rng)
    prior_draws = rng.standard_normal((2048, density.dimension)).astype(np.float32)
    problem, codes = _problem(density, prior_draws, **facts), set()
    with np.errstate(all="ignore"):
        by_mode = density.draws_by_mode(rng, 256)
        found = fit(problem, rng, Request(_NUM_WARMUP))
        for _ in range(_NUM_CHAINS):
            outcome = outcome_of(found, start_chain(problem, rng, found), np.float32)
            codes |= {finding.code for finding in judge(outcome.checks)}
        evaluations = problem.evaluations
        ratios = np.array([_log_ratios(problem, rng, found.plan, draws) for draws in by_mode])
    overlaps = np.exp(-np.maximum(ratios, 0)).mean(axis=1)
    # NUTS samples a single mode however poor the reference is.
    poor = [draws for draws, x in zip(by_mode, overlaps, strict=True) if x < _MIN_OVERLAP]
    if found.plan.find(Carry) and not codes:
        poor = [x for x in poor if not _has_a_component(found.plan, x, 1 / len(by_mode))]
    has_missed = len(overlaps) > 1 and len(poor) > 0
    starts = int(outcome.checks["prior_starts"])
    rates = float(overlaps.mean()), found.forecast.jump_rate
    return Outcome(bool(has_missed), codes, evaluations, starts, *rates)


def _row(label, outcomes):
    silent = sum(x.has_missed and not x.codes for x in outcomes)
    warned = sum(x.has_missed and bool(x.codes) for x in outcomes)
    alarms = sum(bool(x.codes) and not x.has_missed for x in outcomes)
    evaluations = np.mean([x.evaluations for x in outcomes])
    overlap = np.mean([x.overlap for x in outcomes])
    cells = label, len(outcomes), silent, warned, alarms, f"{evaluations:,.0f}", f"{overlap:.2f}"
    return "| " + " | ".join(map(str, cells)) + " |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(KINDS), help=", ".join(KINDS))
    parser.add_argument("--only", default="", help="the densities whose name holds this")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        for kind in options.kinds:
            print(f"\n| {kind} | Runs | Silent | Warned | False alarms | Evaluations | Overlap |")
            print("| --- " * 7 + "|")
            everything = []
            for name in (name for name in KINDS[kind][1] if options.only in name):
                outcomes = list(
                    pool.map(warm_up, *zip(*((kind, name, s) for s in seeds), strict=True))
                )
                everything += outcomes
                print(_row(name, outcomes), flush=True)
            if everything:
                print(_row("All", everything))


if __name__ == "__main__":
    main()
