"""A draw leaves the target invariant, however poor the reference."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import seeds
from jax.tree_util import Partial
from montecarlo import independent_mean_matches
from scipy import special, stats
from tiers import in_long_tier

from numpyro_sfs.chains import guided as chain
from numpyro_sfs.diffusion import (
    blockwise,
    carried,
    corrector,
    draw,
    floor,
    guided,
    nuts,
    prefetched,
    tempered,
)
from numpyro_sfs.diffusion.density import Density
from numpyro_sfs.diffusion.point import Point
from numpyro_sfs.fit.numerics.moves import LocalSteps, Tempered, Walkers
from numpyro_sfs.fit.problem import Problem
from numpyro_sfs.fit.product.fitting import renew
from numpyro_sfs.mixture.product import Block, Product
from numpyro_sfs.mixture.reference import Gaussian, Reference
from numpyro_sfs.mixture.scales import diagonal_scale
from numpyro_sfs.mixture.warp import Warp
from numpyro_sfs.model.chunks import evaluator
from numpyro_sfs.model.layout import Layout
from numpyro_sfs.model.target import Target
from numpyro_sfs.structure.flips import Flips
from numpyro_sfs.structure.relabelling import Relabelling
from numpyro_sfs.structure.seams import Seams
from numpyro_sfs.structure.shapes import Axis, SiteShape
from numpyro_sfs.structure.symmetry import Symmetry

CHAINS, WEIGHT, CENTRES = 30_000, 0.3, (-2.0, 2.5)
FALSE_ALARM_RATE = 1e-4


def log_density(x):
    """Two Gumbel modes in x[0]; x[1] is normal around half of it."""
    modes = [-(x[0] - c) - jnp.exp(-(x[0] - c)) for c in CENTRES]
    first = jnp.logaddexp(np.log(WEIGHT) + modes[0], np.log(1 - WEIGHT) + modes[1])
    return first - (x[1] - x[0] / 2) ** 2 / 2


DENSITY = Density(Partial(jax.value_and_grad(log_density)))
# Wrong weights, places and widths, with components that overlap.
POOR = Reference.of(
    [
        Gaussian(np.array([-0.5, 1.0]), diagonal_scale(np.array([0.8, 2.0]))),
        Gaussian(np.array([2.0, -0.5]), diagonal_scale(np.array([2.0, 0.7]))),
    ],
    [1.0, 0.0],
    2.0,
)


# The same, with the place and the scale of x[1] following x[0], and wrongly.
WARP = Warp(
    np.array([1.0, 0.0]), np.array([[0.5], [0]]), np.array([[0, 0.4]]), np.array([[0, 0.3]])
)
WARPED = Reference.of([part._replace(warp=WARP) for part in POOR.components()], [1.0, 0.0], 2.0)


def exact_draws():
    rng = seeds.generator()
    first = rng.gumbel(np.where(rng.random(CHAINS) < WEIGHT, *CENTRES))
    return np.c_[first, first / 2 + rng.normal(size=CHAINS)].astype("f4")


def follows_target(x):
    assert np.mean(np.any(x != exact_draws(), axis=1)) > 0.5, "standing still is invariant too"
    x = np.asarray(x, float)
    left, right = (stats.gumbel_r.cdf(x[:, 0], c) for c in CENTRES)
    first, second = WEIGHT * left + (1 - WEIGHT) * right, stats.norm.cdf(x[:, 1] - x[:, 0] / 2)
    # The third is uniform only if the other two are independent.
    uniforms = first, second, (first + second) % 1
    return min(stats.kstest(u, "uniform").pvalue for u in uniforms) > FALSE_ALARM_RATE


def drawn(num_picks, num_steps, num_particles, num_moves, reference=POOR, step=0.5):
    schedule = guided.Schedule(3, num_picks, num_steps, 0.1, num_moves, 5, step)
    reference = jax.tree.map(jnp.asarray, reference)

    def one_draw(stream, position):
        # The stored densities are wrong, as they are after the data changed.
        stale = Point(position, jnp.zeros(()), jnp.zeros(2))
        path = guided.diffuse(stream, DENSITY, reference, stale, schedule, num_particles, 0.0)
        if num_moves:
            path = corrector.correct(path.stream, DENSITY, reference, path.point, schedule)
        return path.point.position

    streams = seeds.generator(1).integers(2**32, size=(CHAINS, 2), dtype=np.uint32)
    return jax.jit(jax.vmap(one_draw))(streams, exact_draws())


@pytest.mark.parametrize(
    "settings", [in_long_tier((2, 1, 3, 0)), in_long_tier((1, 4, 1, 0)), (2, 3, 3, 0), (1, 2, 1, 4)]
)
def test_draws_keep_the_law(settings):
    assert follows_target(drawn(*settings))


@pytest.mark.parametrize("eager", [False, True])
def test_a_pick_keeps_each_points_share_and_an_eager_one_moves_more(eager):
    shares, rng = np.array([0.4, 0.3, 0.2, 0.1, 0.0]), seeds.generator()
    # Each row starts with a point drawn by its share.
    order = (rng.choice(5, CHAINS, p=shares)[:, None] + np.arange(5)) % 5
    pick = jax.jit(jax.vmap(guided.pick, (0, 0, None)))
    choice = pick(jnp.log(shares)[order], rng.random(order.shape), eager)
    picked = order[np.arange(CHAINS), choice]
    assert independent_mean_matches(picked[:, None] == np.arange(4), shares[:4]) and 4 not in picked
    flows = np.outer(shares, shares) * (1 - np.eye(5))
    if eager:
        flows /= 1 - np.minimum.outer(shares, shares)
    assert independent_mean_matches(choice > 0, flows.sum())


def test_warped_components_keep_the_law():
    assert follows_target(drawn(2, 3, 3, 4, WARPED, step=1.2))


@pytest.mark.long
def test_forgetting_the_warps_volume_in_the_corrector_breaks_it(monkeypatch):
    noncentre = Gaussian.noncentre
    monkeypatch.setattr(Gaussian, "noncentre", lambda part, x: (noncentre(part, x)[0], 0.0))
    assert not follows_target(drawn(2, 3, 3, 4, WARPED))


def by_nuts(kinds, step):
    """Three transitions in a frame of each kind, with one compiled program."""
    tuning = floor.Tuning.first(np.array([1, 1]), np.zeros(2), np.array([0.7, 1.5]), step, 0.0)
    tuning = tuning._replace(log_steps=np.full(3, np.log(step)), max_evaluations=16)
    reference, tuning = jax.tree.map(jnp.asarray, (WARPED, tuning))

    def one_draw(kind, stream, position):
        def move(_, last):
            return floor.move(last, DENSITY, reference, tuning, kind, 0.2)[0]

        point = Point(position, log_density(position), reference.log_terms(position[None])[:, 0])
        first = corrector.Corrected(stream, point, False, 0)
        return jax.lax.fori_loop(0, 3, move, first).point.position

    streams = seeds.generator(1).integers(2**32, size=(CHAINS, 2), dtype=np.uint32)
    run = jax.jit(lambda kind: jax.lax.map(lambda x: one_draw(kind, *x), (streams, exact_draws())))
    return [run(kind) for kind in kinds]


@pytest.fixture
def many_retries(monkeypatch):
    """The move is exact at any threshold, and a low one lets a fault in the retries show."""
    monkeypatch.setattr(nuts, "_RETRY_ENERGY", 1.0)


# The longer step is unstable on the steep side of each mode, and so is often tried again.
@pytest.mark.parametrize("step", [in_long_tier(0.3), 2.0])
def test_nuts_keeps_the_law_in_every_kind_of_frame(step, many_retries, optimised):
    assert all(map(follows_target, by_nuts(range(3), step)))


def never_checking_the_way_back(*arguments, with_retries=nuts._with_retries):
    return with_retries(*arguments)._replace(is_reversible=jnp.array(True))


@pytest.mark.long
@pytest.mark.parametrize(
    ("module", "name", "broken", "kind", "step"),
    [
        (floor, "frame_log_prob", lambda *_: 0.0, 0, 0.3),
        (nuts, "_with_retries", never_checking_the_way_back, 2, 2.0),
        # Only the whole trajectory is then asked whether it has turned, and not its parts.
        (nuts, "_turns_within", lambda _: jnp.array(False), 2, 0.6),
    ],
    ids=["the frame's chance", "the way back", "the turns within"],
)
def test_nuts_does_not_if_it_forgets(
    module, name, broken, kind, step, monkeypatch, many_retries, optimised
):
    monkeypatch.setattr(module, name, broken)
    assert not follows_target(by_nuts([kind], step)[0])


def by_carrying(num_steps, is_stepped=None):
    """Between a warped region and one of two plain components, none of which fits."""
    wide = Gaussian(np.array([3.0, 2.0]), diagonal_scale(np.array([1.0, 1.6])))
    parts = [WARPED.component(0), POOR.component(1), wide]
    reference = jax.tree.map(jnp.asarray, Reference.of(parts, [0.0, -0.5, -1.5], 2.0))
    plan = carried.Carry(jnp.array([0, 1, 1]), 24, num_steps, 0.5)

    def one_draw(stream, position):
        point = Point(position, log_density(position), reference.log_terms(position[None])[:, 0])
        first = corrector.Corrected(stream, point, False, 0)
        return carried.carry(first, DENSITY, reference, plan, is_stepped).point.position

    streams = seeds.generator(1).integers(2**32, size=(CHAINS, 2), dtype=np.uint32)
    return jax.jit(jax.vmap(one_draw))(streams, exact_draws())


@pytest.mark.parametrize(
    ("num_steps", "is_stepped"), [(3, None), in_long_tier(2, np.array([True, False]))]
)
def test_carried_jumps_keep_the_law(num_steps, is_stepped, optimised):
    assert follows_target(by_carrying(num_steps, is_stepped))


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "broken"),
    [
        ("_log_volume", lambda *_: 0.0),
        ("blend", lambda *_: 0.0),
        ("frame_log_prob", lambda *_: 0.0),
    ],
    ids=["the volume", "that time runs alike both ways", "the region's chance"],
)
def test_carried_jumps_do_not_if_they_forget(name, broken, monkeypatch, optimised):
    monkeypatch.setattr(carried, name, broken)
    assert not follows_target(by_carrying(3))


def by_tempering():
    """One sweep of three rungs, from exact draws on each. The archive knows little of them."""
    rng, base = (
        seeds.generator(3),
        tempered.Logistics(np.zeros(2), np.array([[0.7] * 2, [2.0] * 2])),
    )
    cells = np.stack(np.meshgrid(*[np.arange(-20, 25, 0.04)] * 2), -1).reshape(-1, 2)
    logs = np.asarray(0.7 * base.values(cells) + 0.3 * jax.vmap(log_density)(cells), float)
    middle = rng.choice(cells, CHAINS, p=special.softmax(logs)) + rng.uniform(
        -0.02, 0.02, (CHAINS, 2)
    )
    starts = np.stack([base.draw(rng.random((2, CHAINS, 2))), middle, exact_draws()], axis=1)
    archive, steps = rng.normal(1, 2, (2, 3, 6)), np.full((3, 2), 0.5)
    widths, partners = (
        rng.uniform(0.2, 1, archive.shape),
        np.tile([[1], [0]], tempered.NUM_PARTNERS),
    )
    tuned = np.array([0, 0.3, 1]), archive, widths, partners, steps, np.zeros(2), *base
    ladder = jax.tree.map(jnp.asarray, tempered.Ladder(None, np.zeros(3), *tuned, 1))

    def one_draw(stream, positions):
        return tempered.sweep(stream, DENSITY, ladder._replace(positions=positions), 1)[
            1
        ].positions[-1]

    streams = rng.integers(2**32, size=(CHAINS, 2), dtype=np.uint32)
    return jax.jit(jax.vmap(one_draw))(streams, starts.astype("f4"))


def test_tempering_keeps_the_law(optimised):
    assert follows_target(by_tempering())


def with_even_odds(*given, copied=tempered._copied):
    proposed, log_odds = copied(*given)
    return proposed, 0 * log_odds


def with_any_neighbour(ladder, old, parity, uniforms, swapped=tempered._swapped):
    return swapped(ladder, old, parity, uniforms / 2)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "broken"), [("_copied", with_even_odds), ("_swapped", with_any_neighbour)]
)
def test_tempering_does_not_with_a_wrong_test(name, broken, monkeypatch, optimised):
    monkeypatch.setattr(tempered, name, broken)
    assert not follows_target(by_tempering())


@pytest.mark.long
def test_forgetting_the_kept_point_breaks_it(monkeypatch):
    pick = guided.pick
    monkeypatch.setattr(guided, "pick", lambda r, u, eager: pick(r.at[0].set(-jnp.inf), u, eager))
    assert not follows_target(drawn(2, 3, 3, 0))


@pytest.mark.long
def test_forgetting_the_correctors_label_breaks_it(monkeypatch):
    monkeypatch.setattr(corrector, "label_log_prob", lambda *_: 0.0)
    assert not follows_target(drawn(1, 2, 1, 4))


@pytest.mark.parametrize("is_sound", [True, False])
@pytest.mark.parametrize(
    "move",
    [Walkers.jump, lambda w: w.pcn(LocalSteps()), lambda w: w.hmc(LocalSteps(step_size=1.0), 3)],
    ids=["jump", "pCN", "HMC"],
)
def test_the_fits_own_moves_keep_the_law_but_not_without_their_test(move, is_sound, monkeypatch):
    if not is_sound:
        accept = Walkers._accept
        monkeypatch.setattr(Walkers, "_accept", lambda w, odds, *x: accept(w, odds + 1, *x))
    problem = Problem(evaluator(DENSITY, 2), exact_draws(), np.zeros(2), 2.0, True)
    start, rng = problem.at(exact_draws()), seeds.generator(2)
    # These moves use no wide copies, so one is added.
    wide = Gaussian(np.zeros(2), diagonal_scale(np.full(2, 3.0)))
    mixture = Reference.of([*WARPED.components(), wide], [1.0, 0.0, 0.0], 1.0)
    walkers = Walkers(problem, rng, Tempered(), mixture, start)
    with np.errstate(all="ignore"):
        for _ in range(12):
            move(walkers)
    assert follows_target(walkers.points.positions) == is_sound


# The target has none of these symmetries, and no angle.
SWAP = Relabelling.of([Axis(SiteShape("x", np.arange(2)), 0)], np.arange(2), 2)
FALSE_SYMMETRY = Symmetry(
    (
        SWAP._replace(key=np.array([1.5]), unsigned=np.array([True])),
        Flips(np.array([0, 1]), np.array([2.0, -1.0]), np.array([-1.0, 0.5])),
    ),
    Seams(np.array([0.3, 0.0])),
)


def advanced(plan, num_draws=1):
    """Whole draws of a chain, on the poor reference."""
    plan = plan | {"reference": POOR.to_dict(), "log_z": 0.0, "num_warmup": 0}
    layout = Layout.of(np.zeros(2))

    def one_draw(key, position):
        outcome = {"position": position, "potential_energy": 0.0, "plan": plan, "checks": {}}
        first = jax.tree.map(jnp.asarray, chain.start(outcome, layout, key))
        step = lambda _, state: chain.advance(state, Target(layout, DENSITY, 2.0, 256), 3)  # noqa: E731
        return jax.lax.fori_loop(0, num_draws, step, first).z

    keys = seeds.generator(1).integers(2**32, size=(CHAINS, 2), dtype=np.uint32)
    return jax.jit(jax.vmap(one_draw))(keys, exact_draws())


@pytest.mark.parametrize("is_sound", [True, in_long_tier(False)])
def test_prefetched_draws_keep_the_law_but_not_if_their_order_is_chosen(is_sound, monkeypatch):
    """Five draws use up two sets of points, and begin a third."""
    if not is_sound:
        offer = prefetched.pick_prefetched
        # Each draw is offered that part of the set which has the highest point.
        best = lambda x: x._replace(next_draw=x.log_targets.max(axis=1).argmax())  # noqa: E731
        monkeypatch.setattr(
            draw, "pick_prefetched", lambda s, r, p, x, o: offer(s, r, p, best(x), o)
        )
    empty = prefetched.Prefetched(np.zeros((2, 3, 2)), np.zeros((2, 3)), 2, np.zeros(2, np.uint32))
    plan = guided.Schedule(0, 1, 2, 0.1, 0, 0, 0.0)._asdict() | {"stock": empty._asdict()}
    assert follows_target(advanced(plan, 5)) == is_sound


def drawn_folded():
    plan = guided.Schedule(2, 2, 2, 0.1, 2, 4, 0.4)._asdict()
    return advanced(plan | {"symmetry": FALSE_SYMMETRY.to_dict()})


def test_folded_draws_keep_the_law_even_if_the_symmetry_is_false():
    assert follows_target(drawn_folded())


@pytest.mark.long
@pytest.mark.parametrize(
    ("part", "term"), [(Relabelling, "log_share"), (Flips, "log_chance"), (Seams, "log_slopes")]
)
def test_forgetting_a_term_of_the_folded_density_breaks_it(part, term, monkeypatch):
    right = getattr(part, term)
    monkeypatch.setattr(part, term, lambda *x: 0 * right(*x))
    assert not follows_target(drawn_folded())


POOR_PRODUCT = Product.of(
    [
        Block(
            np.array([axis]),
            np.log([0.7, 0.3]),
            POOR.means[:, [axis]],
            np.array([[[1.0]], [[3.0]]]),
        )
        for axis in (1, 0)
    ]
)


@pytest.mark.parametrize("is_sound", [True, False])
@pytest.mark.parametrize("in_the_fit", [True, False])
def test_picks_of_blocks_keep_the_law_but_not_with_a_wrong_proposal(in_the_fit, is_sound):
    product = POOR_PRODUCT._replace(factors=POOR_PRODUCT.factors * (1 if is_sound else 0.8))
    if in_the_fit:
        problem = Problem(evaluator(DENSITY, 2), exact_draws(), np.zeros(2), 2.0, True)
        walkers, rng = problem.at(exact_draws()), seeds.generator(2)
        for _ in range(8):
            walkers, _ = renew(problem, rng, product, walkers, 0.7)
        assert follows_target(walkers.positions) == is_sound
        return
    product, schedule = jax.tree.map(jnp.asarray, product), guided.Schedule(1, 1, 5, 0.5, 0, 0, 0)

    def one_draw(stream, position):
        stale = Point(position, jnp.zeros(()), None)
        return blockwise.pick_blocks(
            stream, DENSITY, product, stale, schedule, 2, 0.0
        ).point.position

    streams = seeds.generator(1).integers(2**32, size=(CHAINS, 2), dtype=np.uint32)
    assert follows_target(jax.jit(jax.vmap(one_draw))(streams, exact_draws())) == is_sound
