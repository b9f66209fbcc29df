"""A draw leaves the target invariant, however poor the reference."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import seeds
from jax.tree_util import Partial
from montecarlo import independent_mean_matches
from scipy import special, stats
from tiers import in_long_tier

from numpyro_sfs.core import no_u_turn
from numpyro_sfs.core.density import Density
from numpyro_sfs.core.leapfrog import End
from numpyro_sfs.core.point import Point
from numpyro_sfs.fit.numerics.moves import LocalSteps, Tempered, Walkers
from numpyro_sfs.fit.problem import Problem
from numpyro_sfs.fit.product.fitting import renew
from numpyro_sfs.model.chunks import evaluator
from numpyro_sfs.moves import carry, diffuse, ladder, nuts, prefetch
from numpyro_sfs.moves.diffuse import Diffuse
from numpyro_sfs.moves.draw import make_draw
from numpyro_sfs.moves.move import Draw, Phase, Scene
from numpyro_sfs.moves.nuts_tuning import Tuning
from numpyro_sfs.moves.pick_blocks import PickBlocks
from numpyro_sfs.moves.plan import Plan
from numpyro_sfs.moves.short_trajectories import ShortTrajectories
from numpyro_sfs.proposals.product import Block, Product
from numpyro_sfs.proposals.reference import Gaussian, Reference
from numpyro_sfs.proposals.scales import diagonal_scale
from numpyro_sfs.proposals.straightening import Straightening
from numpyro_sfs.proposals.warp import Warp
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

# And with one of them bent, skewed and heavy-tailed along oblique axes, also wrongly.
AXES = np.array([[0.6, -0.3], [0.2, 0.7]])
SHAPES = np.array([[0, 0.3]]), np.array([0.3, -0.2]), np.array([0.6, 0.8])
STRAIGHTENING = Straightening(np.array([-1.0, 0.0]), AXES, np.linalg.inv(AXES), *SHAPES)
STRAIGHTENED = Reference.of(
    [POOR.component(0)._replace(warp=STRAIGHTENING), POOR.component(1)], [1.0, 0.0], 2.0
)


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


def streams():
    return seeds.generator(1).integers(2**32, size=(CHAINS, 2), dtype=np.uint32)


def started(stream, position, reference):
    point = Point(position, log_density(position), reference.log_terms(position[None])[:, 0])
    return Draw.starting(stream, point)


def moved_by(move, reference=POOR, is_held=None):
    """Where one move that is no jump takes the exact draws."""
    move, reference = jax.tree.map(jnp.asarray, (move, reference))
    scene = Scene(dataclasses.replace(DENSITY, is_held=is_held), reference, Phase(0, 0))

    def once(stream, position):
        draw, _ = move(started(stream, position, reference), scene._replace(origin=position))
        return draw.point.position

    return jax.jit(jax.vmap(once))(streams(), exact_draws())


def drawn_by(plan, num_draws=1):
    """Where whole draws take them. The first density is wrong, as after the data changed."""
    plan = jax.tree.map(jnp.asarray, plan)

    def advance(i, last):
        plan, *place = last
        draw, plan = make_draw(plan, plan.scene(DENSITY, None, i), *place)
        return plan, draw.stream, *draw.point[:2]

    def chain(stream, position):
        return jax.lax.fori_loop(0, num_draws, advance, (plan, stream, position, 0.0))[2]

    return jax.jit(jax.vmap(chain))(streams(), exact_draws())


def drawn(num_picks, num_steps, num_particles, num_moves, reference=POOR, step=0.5):
    trajectories = [ShortTrajectories(num_moves, 5, step)] * bool(num_moves)
    jump = Diffuse(num_particles, 3, num_picks, num_steps, 0.1)
    return drawn_by(Plan(reference, (jump, *trajectories)))


@pytest.mark.parametrize(
    "settings", [in_long_tier((2, 1, 3, 0)), in_long_tier((1, 4, 1, 0)), (2, 3, 3, 0), (1, 2, 1, 4)]
)
def test_draws_keep_the_law(settings):
    assert follows_target(drawn(*settings))


@pytest.mark.parametrize("has_volume", [True, in_long_tier(False)])
def test_draws_from_a_straightened_component_keep_the_law_only_with_its_volume(
    has_volume, monkeypatch
):
    if not has_volume:
        noncentre = Straightening.noncentre
        monkeypatch.setattr(
            Straightening, "noncentre", lambda *x: (noncentre(*x)[0], 0 * noncentre(*x)[1])
        )
    assert follows_target(drawn(2, 3, 3, 0, STRAIGHTENED)) == has_volume


@pytest.mark.parametrize("eager", [False, True])
def test_a_pick_keeps_each_points_share_and_an_eager_one_moves_more(eager):
    shares, rng = np.array([0.4, 0.3, 0.2, 0.1, 0.0]), seeds.generator()
    # Each row starts with a point drawn by its share.
    order = (rng.choice(5, CHAINS, p=shares)[:, None] + np.arange(5)) % 5
    pick = jax.jit(jax.vmap(diffuse.pick, (0, 0, None)))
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


def by_nuts(kinds, step, are_plain=(False,), reference=WARPED):
    """Three transitions in a frame of each kind, with one compiled program."""
    tuning = Tuning.first(np.array([1, 1]), np.zeros(2), np.array([0.7, 1.5]), step, 0.0)
    tuning = tuning._replace(log_steps=np.full(3, np.log(step)), max_evaluations=16)
    tuning = tuning._replace(costs=np.full(3, 5.0))
    reference, tuning = jax.tree.map(jnp.asarray, (reference, tuning))

    scene = Scene(DENSITY, reference, Phase(0, 0))

    def one_draw(kind, is_plain, stream, position):
        def move(_, last):
            return nuts.transition(last, scene, tuning, kind, is_plain, 0.2)[0]

        return jax.lax.fori_loop(0, 3, move, started(stream, position, reference)).point.position

    starts = streams(), exact_draws()
    run = jax.jit(lambda *how: jax.lax.map(lambda x: one_draw(*how, *x), starts))
    return [run(kind, plain) for kind in kinds for plain in are_plain]


@pytest.fixture
def many_retries(monkeypatch):
    """The move is exact at any threshold, and a low one lets a fault in the retries show."""
    monkeypatch.setattr(no_u_turn, "_RETRY_ENERGY", 1.0)
    monkeypatch.setattr(no_u_turn, "_PLAIN_RETRY_ENERGY", 0.3)


# The longer step is unstable on the steep side of each mode, and so is often tried again.
@pytest.mark.parametrize("step", [in_long_tier(0.3), 2.0])
def test_nuts_and_plain_trajectories_keep_the_law_in_every_frame(step, many_retries, optimised):
    assert all(map(follows_target, by_nuts(range(3), step, (False, True))))


def never_checking_the_way_back(*arguments, with_retries=no_u_turn._with_retries):
    return with_retries(*arguments)._replace(is_reversible=jnp.array(True))


@pytest.mark.long
@pytest.mark.parametrize(
    ("module", "name", "broken", "kind", "step"),
    [
        (Point, "log_chance_of", lambda *_: 0.0, 0, 0.3),
        (no_u_turn, "_with_retries", never_checking_the_way_back, 2, 2.0),
        # Only the whole trajectory is then asked whether it has turned, and not its parts.
        (no_u_turn, "_turns_within", lambda _: jnp.array(False), 2, 0.6),
    ],
    ids=["the frame's chance", "the way back", "the turns within"],
)
def test_nuts_does_not_if_it_forgets(
    module, name, broken, kind, step, monkeypatch, many_retries, optimised
):
    monkeypatch.setattr(module, name, broken)
    assert not follows_target(by_nuts([kind], step)[0])


@pytest.mark.long
@pytest.mark.parametrize(
    ("owner", "name", "broken"),
    [(no_u_turn, "_with_retries", never_checking_the_way_back), (End, "gain_over", lambda *_: 0.0)],
    ids=["the way back", "the energy"],
)
def test_plain_trajectories_do_not_if_they_forget(
    owner, name, broken, monkeypatch, many_retries, optimised
):
    monkeypatch.setattr(owner, name, broken)
    assert not follows_target(by_nuts([2], 2.0, [True])[0])


@pytest.mark.long
def test_transitions_in_a_straightened_frame_keep_the_law(optimised):
    assert all(map(follows_target, by_nuts([0, 2], 0.6, reference=STRAIGHTENED)))


def by_carrying(num_steps, is_stepped=None):
    """Between a warped region and one of two plain components, none of which fits."""
    wide = Gaussian(np.array([3.0, 2.0]), diagonal_scale(np.array([1.0, 1.6])))
    parts = [WARPED.component(0), POOR.component(1), wide]
    reference = Reference.of(parts, [0.0, -0.5, -1.5], 2.0)
    return moved_by(carry.Carry(np.array([0, 1, 1]), 24, num_steps, 0.5), reference, is_stepped)


@pytest.mark.parametrize(
    ("num_steps", "is_stepped"), [(3, None), in_long_tier(2, np.array([True, False]))]
)
def test_carried_jumps_keep_the_law(num_steps, is_stepped, optimised):
    assert follows_target(by_carrying(num_steps, is_stepped))


@pytest.mark.long
@pytest.mark.parametrize(
    ("owner", "name", "broken"),
    [
        (carry, "_log_volume", lambda *_: 0.0),
        (carry, "blend", lambda *_: 0.0),
        (Point, "log_chance_of", lambda *_: 0.0),
    ],
    ids=["the volume", "that time runs alike both ways", "the region's chance"],
)
def test_carried_jumps_do_not_if_they_forget(owner, name, broken, monkeypatch, optimised):
    monkeypatch.setattr(owner, name, broken)
    assert not follows_target(by_carrying(3))


def by_tempering():
    """One sweep of three rungs, from exact draws on each. The archive knows little of them."""
    rng, base = (
        seeds.generator(3),
        ladder.Logistics(np.zeros(2), np.array([[0.7] * 2, [2.0] * 2])),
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
        np.tile([[1], [0]], ladder.NUM_PARTNERS),
    )
    tuned = np.array([0, 0.3, 1]), archive, widths, partners, steps, np.zeros(2), *base
    rungs = jax.tree.map(jnp.asarray, ladder.Ladder(None, np.zeros(3), *tuned, 1))

    def one_draw(stream, positions):
        return ladder.sweep(stream, DENSITY, rungs.replace(positions=positions), 1)[1].positions[-1]

    own = rng.integers(2**32, size=(CHAINS, 2), dtype=np.uint32)
    return jax.jit(jax.vmap(one_draw))(own, starts.astype("f4"))


def test_tempering_keeps_the_law(optimised):
    assert follows_target(by_tempering())


def with_even_odds(*given, copied=ladder._copied):
    proposed, log_odds = copied(*given)
    return proposed, 0 * log_odds


def with_any_neighbour(rungs, old, parity, uniforms, swapped=ladder._swapped):
    return swapped(rungs, old, parity, uniforms / 2)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "broken"), [("_copied", with_even_odds), ("_swapped", with_any_neighbour)]
)
def test_tempering_does_not_with_a_wrong_test(name, broken, monkeypatch, optimised):
    monkeypatch.setattr(ladder, name, broken)
    assert not follows_target(by_tempering())


@pytest.mark.long
def test_forgetting_the_kept_point_breaks_it(monkeypatch):
    pick = diffuse.pick
    monkeypatch.setattr(diffuse, "pick", lambda r, u, eager: pick(r.at[0].set(-jnp.inf), u, eager))
    assert not follows_target(drawn(2, 3, 3, 0))


@pytest.mark.long
def test_forgetting_the_correctors_label_breaks_it(monkeypatch):
    monkeypatch.setattr(Point, "log_chance_of", lambda *_: 0.0)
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


@pytest.mark.parametrize("is_sound", [True, in_long_tier(False)])
def test_prefetched_draws_keep_the_law_but_not_if_their_order_is_chosen(is_sound, monkeypatch):
    """Five draws use up two sets of points, and begin a third."""
    if not is_sound:
        offer = prefetch.pick_prefetched
        # Each draw is offered that part of the set which has the highest point.
        best = lambda x: x._replace(next_draw=x.log_targets.max(axis=1).argmax())  # noqa: E731
        monkeypatch.setattr(
            prefetch, "pick_prefetched", lambda s, r, p, x, o: offer(s, r, p, best(x), o)
        )
    empty = prefetch.Stock(np.zeros((2, 3, 2)), np.zeros((2, 3)), 2, np.zeros(2, np.uint32))
    plan = Plan(POOR, (prefetch.Prefetch(3, 0, 1, 2, 0.1, empty),))
    assert follows_target(drawn_by(plan, 5)) == is_sound


def drawn_folded():
    moves = Diffuse(3, 2, 2, 2, 0.1), ShortTrajectories(2, 4, 0.4)
    return drawn_by(Plan(POOR, moves).folded_by(FALSE_SYMMETRY))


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
    plan = Plan(POOR, (PickBlocks(2, 1, 1, 5, 0.5, product),))
    assert follows_target(drawn_by(plan)) == is_sound
