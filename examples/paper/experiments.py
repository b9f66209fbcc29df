"""The ten experiments. Each draws one figure, and returns it with its rows of the table."""

from typing import NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
import samplers
import targets
from scipy.stats import wasserstein_distance

from numpyro_sfs import euler_paths, stein_drift

BLUE = "#0072B2"
COLORS, MARKERS = [BLUE, "#E69F00", "#009E73", "#CC79A7", "#000000"], "o^sDv"
# A mode counts as found if it has a tenth of the draws that are due to it.
FOUND = 0.1
FIRST_ORDER = (0.85, 1.15)


class Size(NamedTuple):
    share: float  # of the paper's paths
    num_steps: int
    finest: int  # the reference solution takes 2**finest steps
    quick: bool

    def paths(self, in_paper):
        return int(self.share * in_paper)


FULL = Size(share=1.0, num_steps=1000, finest=13, quick=False)
QUICK = Size(share=0.1, num_steps=100, finest=11, quick=True)


class Row(NamedTuple):
    claim: str
    measured: str
    agrees: bool


def panels(rows, columns):
    size = 3.1 * columns, 2.9 * rows
    return plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")


def sliced_distance(first, second):
    """The Wasserstein-1 distance, averaged over 32 directions."""
    turns = np.linspace(0, np.pi, 32, endpoint=False)
    axes = np.c_[np.cos(turns), np.sin(turns)]
    return np.mean([wasserstein_distance(first @ axis, second @ axis) for axis in axes])


def weight_error(mixture, draws):
    return np.abs(targets.shares(mixture, draws) - mixture.weights).sum() / 2


def modes_found(mixture, draws):
    return int((targets.shares(mixture, draws) > FOUND * mixture.weights).sum())


def scatter(ax, draws, title, view=(-8, 8, -8, 8)):
    ax.scatter(*draws.T, s=3, color=BLUE, alpha=0.5, lw=0)
    ax.set(title=title, xlim=view[:2], ylim=view[2:], xlabel="$x_1$", ylabel="$x_2$")


def histogram(ax, mixture, draws, title):
    exact = targets.exact_draws(mixture, 100_000)[:, 0]
    bins = np.linspace(exact.min(), exact.max(), 90)
    ax.hist(draws[:, 0], bins, density=True, color=BLUE, alpha=0.7, label="draws")
    ax.hist(exact, bins, density=True, color="black", histtype="step", label="target")
    ax.set(title=title, xlabel="$x_1$")


def contours(name, size):
    target, count = targets.PLANAR[name], size.paths(2000)
    runs = {"Euler, Stein drift": {"scheme": "euler", "beta": 1, "num_steps": size.num_steps}}
    if not size.quick:
        runs["default scheme"] = {}
    figure, axes = panels(1, len(runs))
    exact, others = target.sample(0, 20_000), target.sample(1, 20 * count).reshape(20, count, 2)
    noise = max(sliced_distance(draws, exact) for draws in others)
    distances, notes = [], []
    for ax, (title, options) in zip(axes[0], runs.items(), strict=True):
        draws, warned = samplers.black_box(target.log_density, count, **options)
        scatter(ax, draws, f"{name}: {title}", target.view)
        ax.contour(*target.grid(target.view, 200), [0.02, 0.2, 0.6], colors="black", linewidths=0.6)
        distances.append(sliced_distance(draws, exact))
        notes.append(f"{title} {distances[-1]:.3f}{' (warns)' * warned}")
    measured = f"distance to exact draws: {'; '.join(notes)}; exact draws up to {noise:.3f}"
    return figure, [Row(f"{name}: matches the contours", measured, distances[0] < 1.5 * noise)]


def against_langevin(distances, dimension, size):
    """The figure, and for each distance every sampler's share of the heavier mode."""
    figure, axes = panels(len(distances), 3)
    count, found = size.paths(1000), {}
    for row, a in zip(axes, distances, strict=True):
        mixture = targets.uneven_pair(a, dimension)
        runs = {"SFS": samplers.exact_drift(mixture, count, 1, size.num_steps)}
        for name in ("overdamped", "underdamped"):
            runs[name] = samplers.baseline(name, mixture, count, size.num_steps)
        for ax, (name, draws) in zip(row, runs.items(), strict=True):
            histogram(ax, mixture, draws, f"{name}, a = {a}")
        found[a] = {name: targets.shares(mixture, draws)[0] for name, draws in runs.items()}
    axes[0, 0].legend()
    return figure, found


def only_sfs_has_both(claim, shares):
    both = [FOUND * 0.75 < share < 1 - FOUND * 0.25 for share in shares.values()]
    measured = ", ".join(f"{name} {share:.2f}" for name, share in shares.items())
    return Row(claim, f"share of the mode of weight 0.75: {measured}", both == [True, False, False])


def two_modes(size):
    figure, found = against_langevin((2, 6), 1, size)
    return figure, [only_sfs_has_both("at a = 6 only SFS has both modes", found[6])]


def eight_modes(size):
    mixture, count = targets.EIGHT, size.paths(2000)
    runs = {"SFS": samplers.exact_drift(mixture, count, 1, size.num_steps)}
    for name in ("overdamped", "BAOAB"):
        runs[name] = samplers.baseline(name, mixture, count, size.num_steps)
    figure, axes = panels(1, 3)
    for ax, (name, draws) in zip(axes[0], runs.items(), strict=True):
        scatter(ax, draws, name)
    found = [modes_found(mixture, draws) for draws in runs.values()]
    measured = ", ".join(
        f"{name} {number} (weights off by {weight_error(mixture, draws):.2f})"
        for number, (name, draws) in zip(found, runs.items(), strict=True)
    )
    return figure, [Row("Langevin finds four of eight", f"modes: {measured}", found == [8, 4, 4])]


def temperatures(size):
    mixtures = [targets.EIGHT] if size.quick else [targets.EIGHT, targets.FOUR]
    betas, count = (1, 5) if size.quick else (1, 2, 5), size.paths(2000)
    runs = {f"β = {b}": {"scheme": "euler", "beta": b, "num_steps": size.num_steps} for b in betas}
    runs["default scheme"] = {}
    (figure, axes), rows = panels(len(mixtures), len(runs)), []
    for row, mixture in zip(axes, mixtures, strict=True):
        total, found, notes = len(mixture.weights), [], []
        for ax, (title, options) in zip(row, runs.items(), strict=True):
            draws, warned = samplers.black_box(mixture.log_prob, count, **options)
            scatter(ax, draws, title)
            found.append(modes_found(mixture, draws))
            error = weight_error(mixture, draws)
            notes.append(f"{title}: {found[-1]} (off by {error:.2f}{', warns' * warned})")
        agrees = found[0] < total and all(number == total for number in found[1:-1])
        claim = f"{total} modes: β = 1 loses some, 2 and 5 keep them"
        rows.append(Row(claim, "; ".join(notes), agrees))
    return figure, rows


def far_modes(size):
    mixture, betas = targets.even_pair([-6, 8], 30, 0.25), (1, 5) if size.quick else (1, 2, 5)
    (figure, axes), shares = panels(1, len(betas)), {}
    for ax, beta in zip(axes[0], betas, strict=True):
        draws = samplers.exact_drift(mixture, size.paths(1000), beta, size.num_steps)
        histogram(ax, mixture, draws, f"β = {beta}")
        shares[beta] = targets.shares(mixture, draws)[0]
    axes[0, 0].legend()
    measured = ", ".join(f"{share:.2f} at β = {beta}" for beta, share in shares.items())
    collapsed = min(shares[1], 1 - shares[1]) < FOUND / 2
    return figure, [
        Row("β = 1 collapses to one mode", f"first mode's share: {measured}", collapsed)
    ]


def two_modes_30d(size):
    figure, found = against_langevin((6,) if size.quick else (4, 6), 30, size)
    return figure, [only_sfs_has_both(f"a = {a}: Langevin collapses", found[a]) for a in found]


def convergence(families, dimensions, size):
    """`families` maps a title to a function (dimension, steps, finest steps) → X₁."""
    (figure, axes), rows = panels(1, len(families)), []
    steps = 2 ** np.arange(size.finest - 8, size.finest - 3)[2 * size.quick :]
    for ax, (title, solve) in zip(axes[0], families.items(), strict=True):
        orders, mean_orders = [], []
        for d, color, marker in zip(dimensions, COLORS, MARKERS, strict=False):
            exact = solve(d, 2**size.finest, 2**size.finest)
            ends = [solve(d, int(n), 2**size.finest) for n in steps]
            distances = np.linalg.norm(np.array(ends) - exact, axis=-1)
            errors = np.sqrt((distances**2).mean(axis=1))
            for fitted, values in (orders, errors), (mean_orders, distances.mean(axis=1)):
                fitted.append(np.polyfit(np.log(1 / steps), np.log(values), 1)[0])
            ax.loglog(1 / steps, errors, color=color, marker=marker, label=f"d = {d}")
        ax.loglog(1 / steps, errors[0] * steps[0] / steps, "--", color="grey", label="order 1")
        ax.set(title=title, xlabel="step size", ylabel="root-mean-square error")
        ax.set_xscale("log", base=2)
        measured = ", ".join(f"{o:.2f} at d = {d}" for d, o in zip(dimensions, orders, strict=True))
        measured += f"; of the mean error, {min(mean_orders):.2f} to {max(mean_orders):.2f}"
        agrees = all(FIRST_ORDER[0] <= order <= FIRST_ORDER[1] for order in orders)
        rows.append(Row(f"{title}: order 1", f"fitted order {measured}", agrees))
    figure.set_figwidth(8)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center")
    return figure, rows


def order_with_exact_drift(size):
    def family(centre):
        def solve(d, steps, finest):
            drift = targets.even_pair([-centre, centre], d, 0.8).drift
            options = {"num_paths": size.paths(3000), "num_steps": steps, "brownian_steps": finest}
            return np.asarray(euler_paths(samplers.KEY, drift, d, beta=1, **options), float)

        return solve

    families = {"modes at ±1": family(1), "modes at ±½": family(0.5)}
    return convergence(families, (20,) if size.quick else (1, 2, 6, 10, 20), size)


def order_with_stein_drift(size):
    def family(sigma):
        def solve(d, steps, finest):
            def one_path(key):
                for_vectors, for_noise = jax.random.split(key)
                vectors = jax.random.normal(for_vectors, (200, d))
                drift = stein_drift(targets.ridge(sigma, d), vectors)
                options = {"num_paths": 1, "num_steps": steps, "brownian_steps": finest}
                return euler_paths(for_noise, drift, d, beta=1, **options)[0]

            keys = jax.random.split(samplers.KEY, size.paths(200))
            return np.asarray(jax.jit(jax.vmap(one_path))(keys), float)

        return solve

    sigmas = (0.03,) if size.quick else (0.03, 0.01)
    families = {f"ridge, σ = {sigma}": family(sigma) for sigma in sigmas}
    return convergence(families, (2,) if size.quick else (1, 2, 6), size)


EXPERIMENTS = [
    *(lambda size, name=name: contours(name, size) for name in targets.PLANAR),
    two_modes,
    eight_modes,
    temperatures,
    far_modes,
    two_modes_30d,
    order_with_exact_drift,
    order_with_stein_drift,
]
