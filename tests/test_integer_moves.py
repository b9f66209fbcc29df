"""The moves among whole numbers leave the target invariant, however poor the tables."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import seeds
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial
from montecarlo import independent_mean_matches
from scipy import special
from tiers import in_long_tier

from numpyro_sfs.core.density import Density
from numpyro_sfs.core.point import Point
from numpyro_sfs.core.relaxed import Relaxation, Relaxed
from numpyro_sfs.core.space import Space
from numpyro_sfs.fit.integers.plates import find_plates
from numpyro_sfs.fit.integers.tabulate import Grid, tabulate
from numpyro_sfs.fit.integers.walkers import mixture_of
from numpyro_sfs.fit.numerics.bridge import bennett
from numpyro_sfs.moves import nuts
from numpyro_sfs.moves.integers import local, sweeps
from numpyro_sfs.moves.integers.local import LocalMoves, Plate
from numpyro_sfs.moves.integers.sweeps import Effort, Sweeper
from numpyro_sfs.moves.integers.walks import anneal
from numpyro_sfs.moves.move import Draw, Phase, Scene
from numpyro_sfs.moves.nuts_tuning import COMPONENT, Tuning
from numpyro_sfs.proposals.reference import Gaussian, Reference
from numpyro_sfs.proposals.scales import diagonal_scale
from numpyro_sfs.proposals.tables import Tables
from numpyro_sfs.separation.valleys import cut_at_valleys
from numpyro_sfs.structure.shapes import SiteShape

CHAINS, MOST = 20_000, 80
VALUES = np.array([(a, b, n) for a in (0, 1) for b in (0, 1) for n in range(MOST)], float)


def whole_terms(a, b, n):
    """Two indicators that attract each other, and a count that follows the first."""
    return [0.5 * a, -b, 1.5 * a * b, -(((n - 20 - 15 * a) / 9) ** 2) / 2]


def spread(a, b, n):
    return n / 10 - b, 1 - 0.7 * a


def terms(point):
    mean, sd = spread(*point[:3])
    normal = jax.scipy.stats.norm.logpdf(point[3], mean, sd)
    return jnp.stack([*whole_terms(*point[:3]), normal])


LOG_CHANCES = sum(whole_terms(*VALUES.T))
DENSITY = Density(Partial(jax.value_and_grad(lambda x: terms(x).sum())))
SPACE = Space(DENSITY, Partial(terms), ((3, True), (1, False)))
SITES = [SiteShape("whole", np.arange(3)), SiteShape("real", np.array(3))]
GRID = Grid.of(SITES, SPACE.is_whole, np.array([[0, 0, 0, 0], [1, 1, MOST - 1, 0]], float))
# It takes the members to be independent, which they are not.
PLATES = Plate(np.ones((1, 3), bool), np.array([[0, 1, 3, 2, 3]]))


def exact_draws(count, log_chances=LOG_CHANCES):
    rng = seeds.generator()
    whole = rng.choice(VALUES, count, p=special.softmax(log_chances))
    return np.c_[whole, rng.normal(*spread(*whole.T))].astype("f4")


def poor_component(tilt, driver):
    points = exact_draws(400, LOG_CHANCES / 2 + VALUES @ tilt).astype(float)
    points[:, 3] = (1 + 2 * points[:, 1]) * np.sin(np.arange(400)) - 2 * points[:, driver] / points[
        :, driver
    ].max()
    return tabulate(GRID, seeds.generator(), points, np.nan * points, None)


with np.errstate(all="ignore"):
    PARTS = [poor_component([-1.5, 1, -0.05], 2), poor_component([1.5, -1, 0.05], 1)]
POOR = jax.tree.map(jnp.asarray, mixture_of(PARTS, np.array([1.0, 2.0]), 2))
SWEEPER = Sweeper(SPACE, POOR, jax.tree.map(jnp.asarray, PLATES), Effort(3, 1, 2, 1))
HELPED = LocalMoves(SPACE, POOR.component(1))


def by_nuts(walker):
    """In the frames of two components that differ in the whole coordinates too."""
    parts = [
        Gaussian(np.array(x, float), diagonal_scale(np.array([1, 1, 9, 0.3 + x[0]])))
        for x in ([0, 0, 20, 0], [1, 1, 35, 3])
    ]
    tuning = Tuning.first(np.arange(2), np.zeros(4), np.ones(4), 0.8, 0.0)._replace(
        max_evaluations=8
    )
    reference, tuning = jax.tree.map(jnp.asarray, (Reference.of(parts, [0.0, 0.0], 2.0), tuning))
    scene = Scene(dataclasses.replace(DENSITY, is_held=SPACE.is_whole), reference, Phase(0, 0))
    position = SPACE.join(*walker.place[:2])
    point = Point(position, walker.place.log_target, reference.log_terms(position[None])[:, 0])
    first = Draw.starting(walker.stream, point)
    draw = nuts.transition(first, scene, tuning, COMPONENT, False, 0.0)[0]
    return draw.stream, local.Place(*SPACE.split(draw.point.position), draw.point.log_target)


MOVES = {
    "few": lambda x: HELPED.of_a_few(*x[:2])[:2],
    "plate": lambda x: HELPED.of_a_plate(*x[:2], Plate(*(part[0] for part in PLATES)))[:2],
    "reals": lambda x: HELPED.of_the_reals(*x[:2], 0.7, 2)[:2],
    "jump": lambda x: SWEEPER.jump(x, 1)[0][:2],
    "sweep": lambda x: SWEEPER.sweep(x, 1)[:2],
    "nuts": by_nuts,
}


def streams(seed, count):
    return seeds.generator(seed).integers(2**32, size=(count, 2), dtype=np.uint32)


def is_invariant(name):
    move = MOVES[name]

    def ten_times(stream, position, uniform):
        shares = jax.nn.softmax(POOR.log_terms(*SPACE.split(position)))
        walker = SWEEPER.walker_at(stream, position, uniform > shares[0])
        place = walker.place._replace(log_target=terms(position).sum())
        _, place = jax.lax.fori_loop(
            0, 10, lambda _, x: move(walker._replace(stream=x[0], place=x[1])), (stream, place)
        )
        # Only a sweep keeps the label, which must then still suit the point.
        unsuited = walker.label - jax.nn.softmax(POOR.log_terms(*place[:2]))[1]
        return jnp.append(SPACE.join(*place[:2]), unsuited * place.whole[0])

    start, uniforms = exact_draws(CHAINS), seeds.generator(2).random(CHAINS)
    # In a batch, every trajectory of NUTS would wait for the longest.
    each = functools.partial(
        jax.lax.map, lambda x: ten_times(*x), batch_size=None if name == "nuts" else CHAINS
    )
    end = np.asarray(jax.jit(each)((streams(1, CHAINS), start, uniforms)))
    assert (end[:, :4] != start).any(axis=1).mean() > 0.3
    mean, sd = spread(*end.T[:3])
    residual, chances = (end[:, 3] - mean) / sd, special.softmax(LOG_CHANCES)

    def features(x):
        return np.c_[x[:, :3], x[:, 0] * x[:, 1], x[:, 0] * x[:, 2], x[:, 2] ** 2]

    found = np.c_[features(end), residual, residual**2]
    is_suited = name != "sweep" or independent_mean_matches(end[:, 4], 0)
    return is_suited and independent_mean_matches(found, [*chances @ features(VALUES), 0, 1])


@pytest.mark.parametrize("name", [in_long_tier(x) if x == "nuts" else x for x in MOVES])
def test_a_move_is_invariant(name):
    assert is_invariant(name)


def test_a_relaxed_density_has_the_chances_of_the_whole_numbers():
    """The ladder knows only this density, so this is all that its invariance needs beside."""
    # A count from 2 to 9, and any whole number.
    relaxation = Relaxation(jnp.array([[2.0, -(2**23)], [9, 2**23]]))
    density = Density(Partial(lambda x: -x[0] / 4 - jnp.abs(x[1])), False)
    cells = np.stack(np.meshgrid(np.arange(-14, 14, 0.002), np.arange(-1.5, 2)), -1).reshape(-1, 2)
    masses = 0.002 * np.exp(Relaxed(density, relaxation).values(jnp.asarray(cells)))
    whole, owners = np.unique(
        relaxation.restored(jnp.asarray(cells))[0], axis=0, return_inverse=True
    )
    assert len(whole) == 8 * 4
    # A cell's two edges each fall somewhere between two points of the grid.
    np.testing.assert_allclose(np.bincount(owners, masses), np.exp(density.values(whole)), 0.005)
    inside = relaxation.relaxed(
        jnp.asarray(whole), seeds.generator().uniform(0.01, 0.99, whole.shape)
    )
    np.testing.assert_array_equal(relaxation.restored(inside)[0], whole)


def test_a_large_count_is_never_rounded_into_its_neighbour():
    relaxation, counts = Relaxation(jnp.array([[0.0], [2**23]])), jnp.arange(99_000.0, 1e5)[:, None]
    relaxed = relaxation.within_their_cells(counts, seeds.generator().random(counts.shape, "f4"))
    np.testing.assert_array_equal(relaxation.restored(relaxed)[0], counts)


def without_the_last_test(uniform, gain):
    return jnp.log(uniform) < gain if jnp.ndim(gain) else jnp.isfinite(gain)


def without_a_jacobian(self, *given, carried=LocalMoves._carried):
    return carried(self, *given)[0], 0.0


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "owner", "part", "broken"),
    [
        ("few", Tables, "log_chances_of", lambda _, whole: 0 * whole),
        ("few", LocalMoves, "_carried", without_a_jacobian),
        ("few", LocalMoves, "_refocusing", lambda *_: 0.0),
        ("plate", local, "accepts", without_the_last_test),
        ("reals", local, "accepts", without_the_last_test),
        ("nuts", Point, "log_chance_of", lambda *_: 0.0),
        ("jump", sweeps, "accepts", without_the_last_test),
        ("sweep", Sweeper, "_log_share", lambda _, place, label: 0 * place.log_target),
    ],
)
def test_its_broken_twin_is_not(name, owner, part, broken, monkeypatch):
    monkeypatch.setattr(owner, part, broken)
    assert not is_invariant(name)


@pytest.mark.long
def test_a_rare_exchange_of_two_indicators_among_many_is_soon_undone(monkeypatch):
    """Exactly one of the first two is on, and the tables have only ever seen the first."""
    n, rng = 100, seeds.generator()

    def terms(on):
        return jnp.append(-3 * on[2:], jnp.where(on[0] + on[1] == 1, -5 * on[1], -50))

    space = Space(Density(Partial(lambda x: terms(x).sum()), False), Partial(terms), ((n, True),))
    grid = Grid.of([SiteShape("on", np.arange(n))], space.is_whole, np.tile([[0.0], [1.0]], n))
    seen = np.c_[np.ones(2000), np.zeros(2000), rng.random((2000, n - 2)) < special.expit(-3)]
    tables = jax.tree.map(jnp.asarray, tabulate(grid, rng, seen, np.nan * seen, None))

    def share_undone():
        def tries(stream, on):
            moves, place = LocalMoves(space, tables), local.Place(on, on[:0], terms(on).sum())
            return jax.lax.fori_loop(0, 100, lambda _, x: moves.of_a_few(*x), (stream, place))

        starts = np.c_[seen[:, 1::-1], seen[:, 2:]].astype("f4")
        return np.asarray(jax.jit(jax.vmap(tries))(streams(0, 2000), starts)[1].whole[:, 0])

    undone = share_undone()
    monkeypatch.setattr(LocalMoves, "_focus", lambda self, _: jnp.diff(tables.focus, prepend=0))
    by_usual_focus = share_undone()
    error = np.sqrt((undone.var() + by_usual_focus.var()) / len(undone))
    assert undone.mean() - by_usual_focus.mean() > 4.5 * error


@pytest.mark.long
def test_annealing_from_poor_tables_gives_the_evidence():
    work = jax.jit(lambda *x: anneal(SWEEPER, *x))
    both = [work(streams(i, 4000), exact_draws(4000), 16, bool(i)) for i in (0, 1)]
    log_z, error = bennett(*np.array(both, float))
    assert abs(log_z - special.logsumexp(LOG_CHANCES)) < 4.5 * error < 0.15


@given(st.lists(st.integers(-(10**6), 10**6), min_size=2, max_size=60), st.integers(0, 2))
def test_a_table_sums_to_one_and_has_every_value_that_it_saw(values, bounded):
    values = np.array(values, float)[:, None] // 10 ** (2 * bounded)
    ranges = np.array(
        [[values.min() if bounded else -(2**23)], [values.max() if bounded else 2**23]]
    )
    grid = Grid.of([SiteShape("k", np.array(0))], np.array([True]), ranges)
    with np.errstate(all="ignore"):
        table = tabulate(grid, seeds.generator(), values, np.nan * values, None)
    widths, chances = np.diff(table.edges[:, 0]), np.exp(table.log_chances[:, 0])
    assert (widths >= 0).all() and np.isclose(widths @ chances, 1)
    np.testing.assert_allclose(np.diff(table.cumulative[:, 0]), widths * chances, atol=1e-12)
    assert (chances[(values >= table.edges[1:-1, 0]).sum(axis=1)] > 1e-9).all()


@pytest.mark.parametrize(
    ("entries", "sizes"),
    [(lambda k: k[:, ::-1] ** 2, [9]), (np.diff, [4, 5]), (lambda k: k @ np.ones((9, 2)), [])],
)
def test_a_plate_is_found_by_what_each_entry_answers_to(entries, sizes):
    grid = Grid.of([SiteShape("k", np.arange(9))], np.ones(9, bool), np.outer([0, 99], np.ones(9)))
    points = seeds.generator().integers(100, size=(12, 9)).astype(float)
    plates = find_plates(grid, entries, points)
    assert [plate.members.sum() for plate in plates] == sizes
    assert sizes != [9] or plates[0].owners.tolist() == list(range(9))[::-1]


def test_valleys_part_modes_and_neither_tails_nor_strays():
    rng = seeds.generator()
    single = np.c_[rng.standard_cauchy(4000), rng.lognormal(0, 2, 4000), rng.random((4000, 40))]
    single[:4, 2] = 9
    assert not cut_at_valleys(single)[0].any()
    truth = rng.choice(3, 4000, p=[0.58, 0.4, 0.02])
    labels, _ = cut_at_valleys(
        rng.normal(size=(4000, 3))
        + np.outer(truth == 1, [4, 4, 0])
        + np.outer(truth == 2, [0, 0, 12])
    )
    assert labels.max() == 2 and all(
        np.bincount(labels[truth == i]).max() > 0.97 * (truth == i).sum() for i in range(3)
    )
