"""The maps of a symmetry, and what the look makes of plain NumPy densities."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import seeds
from hypothesis import given
from hypothesis import strategies as st
from numpyro.distributions import biject_to, constraints
from scipy import special, stats

from numpyro_sfs.results.copies import exact_columns
from numpyro_sfs.structure.find_angles import find_angles
from numpyro_sfs.structure.flips import Flips
from numpyro_sfs.structure.look import look
from numpyro_sfs.structure.relabelling import Relabelling
from numpyro_sfs.structure.seams import Seams, log_stretch, turns_of
from numpyro_sfs.structure.shapes import Axis, SiteShape
from numpyro_sfs.structure.survey import Survey
from numpyro_sfs.structure.symmetry import Symmetry

MEANS, MOVES = (
    SiteShape("means", np.arange(3)),
    SiteShape("moves", 3 + np.arange(6).reshape(3, 2), True),
)
RELABELLING = Relabelling.of([Axis(MEANS, 0), Axis(MOVES, 0), Axis(MOVES, 1)], np.arange(3), 10)
SYMMETRY = Symmetry(
    (
        RELABELLING._replace(key=np.array([1.5]), unsigned=np.array([True])),
        Flips(
            np.array([0, 1, 1, *[-1] * 7]), np.array([1, 2, -1.0, *[0] * 7]), np.array([0, -1.0])
        ),
    ),
    Seams(0.3 * (np.arange(10) == 9)),
)
CODES = np.array([p + s for p in itertools.permutations(range(3)) for s in np.ndindex(2, 2)])
points = st.integers(0, 2**31).map(lambda seed: np.random.default_rng(seed).normal(size=(1, 10)))


@given(x=points, order=st.permutations(range(3)))
def test_a_relabelling_permutes_both_axes_of_a_transition_matrix(x, order):
    y = RELABELLING.unfold(x, np.array([order]))[0]
    before, after = (
        np.asarray(biject_to(constraints.simplex)(v[MOVES.indices])) for v in (x[0], y)
    )
    np.testing.assert_allclose(after, before[np.ix_(order, order)], atol=1e-6)
    np.testing.assert_array_equal(y[[0, 1, 2, 9]], x[0, [*order, 9]])


@given(y=points)
def test_folding_undoes_every_copy_and_its_chances_sum_to_one(y):
    copies = SYMMETRY.unfold(np.repeat(y, len(CODES), axis=0), CODES)
    folded, codes = SYMMETRY.fold(copies, seeds.generator().random(CODES.shape))
    np.testing.assert_allclose(SYMMETRY.unfold(folded, codes), copies, atol=1e-9)
    assert special.logsumexp(
        sum(g.log_share(copies) for g in SYMMETRY.groups[:1])
    ) == pytest.approx(np.log(4))
    assert special.logsumexp(SYMMETRY.log_chance(CODES)) == pytest.approx(0)
    signs = SYMMETRY.groups[1]
    assert np.exp(signs.log_share(copies[:4])).sum() == pytest.approx(1)


@jax.jit
def by_jax(y, code):
    maps = Symmetry.from_dict(jax.tree.map(jnp.asarray, SYMMETRY.to_dict()))

    def log_density(y):
        return (maps.log_factor(y, CODES[:1]) - (maps.canonical(y) ** 2).sum() / 2)[0]

    slopes = jax.jacobian(lambda v: maps.unfold(v[None], code[None])[0])(y[0])
    return jax.grad(log_density)(y), slopes


@given(y=points, code=st.sampled_from(list(CODES)))
def test_the_gradient_and_the_volume_are_those_that_jax_finds(y, code):
    score, slopes = by_jax(y, code)
    np.testing.assert_allclose(
        SYMMETRY.score(y, -SYMMETRY.canonical(y)), score, rtol=0.01, atol=1e-3
    )
    assert np.linalg.slogdet(slopes)[1] == pytest.approx(
        SYMMETRY.seams.log_slopes(y).sum(), abs=0.01
    )


def look_at(centres, log_weights=0.0, sites=None):
    """At a mixture of standard normals, in one vector site unless others are given."""
    rng, centres = seeds.generator(), np.array(centres, float)
    weights = special.softmax(np.broadcast_to(log_weights, len(centres)))
    draws = rng.normal(centres[rng.choice(len(centres), 256, p=weights)])

    def log_density(x):
        return special.logsumexp(-((x[:, None] - centres) ** 2).sum(-1) / 2, 1, weights)

    return look(
        rng,
        Survey(draws, log_density, 1e-16),
        sites or [SiteShape("x", np.arange(centres.shape[1]))],
    )


@pytest.mark.parametrize("centre", [[0, 0, 0], [1.0, 2.0, 2.5], [3.0, -3.0, 9.0]])
def test_one_gaussian_has_no_structure(centre):
    assert not look_at([centre])


def test_only_the_labels_and_the_sites_that_take_part_are_found():
    sites = [SiteShape(name, 4 * i + np.arange(4)) for i, name in enumerate("abc")]
    a, b, c = np.array([[40, 10, 20, 30], [9, 8, 17, 5], [6, 16, 26, 36]])
    orders = [[0, *order] for order in itertools.permutations([1, 2, 3])]
    (group,) = look_at([[*a[o], *b[o], *c] for o in orders], sites=sites).groups
    assert group.labels.tolist() == [1, 2, 3] and group.coordinates.tolist() == [1, 2, 3, 5, 6, 7]


def test_two_sets_of_labels_are_found_apart():
    sites = [SiteShape(name, 3 * i + np.arange(3)) for i, name in enumerate("abc")]
    both = itertools.product(*map(itertools.permutations, [(10, 20, 30), (5, 15, 25)]))
    groups = look_at([[*a, 0, 0, 0, *c] for a, c in both], sites=sites).groups
    assert [group.coordinates.tolist() for group in groups] == [[0, 1, 2], [6, 7, 8]]


@pytest.mark.parametrize("tilt", [0.0, 0.01])
def test_a_tilt_that_rounding_hides_at_each_draw_is_not_exact(tilt):
    rng, labels = seeds.generator(), Relabelling.of([Axis(MEANS, 0)], np.arange(3), 3)

    def log_density(x):
        return np.float32(-1e5) + np.float32(tilt * x[:, 0] - (x**2).sum(axis=1))

    draws = rng.permuted(rng.normal([-8, 0, 8], size=(256, 3)), axis=1)
    survey, symmetry = Survey(draws, log_density, 2**-23), (labels._replace(key=np.ones(1)),)
    assert exact_columns(rng, survey, Symmetry(symmetry)).tolist() == [tilt == 0] * 3


def test_a_flip_is_tested_on_the_label_that_it_is_folded_with():
    """Only the larger one can flip freely, whichever place it is in."""

    def log_density(x):
        return (0.1 * x * (np.abs(x) < 10)).sum(axis=1)

    rng, pair = seeds.generator(), SiteShape("x", np.arange(2))
    labels = Relabelling.of([Axis(pair, 0)], np.arange(2), 2)
    labels = labels._replace(key=np.ones(1), unsigned=np.array([True]))
    symmetry = Symmetry((labels, Flips(np.arange(2), np.ones(2), np.zeros(2))))
    survey = Survey(rng.normal([15, 5], size=(256, 2)), log_density, 1e-16)
    assert exact_columns(rng, survey, symmetry).tolist() == [True, True, False, True]


def test_labels_and_signs_together_and_a_flip_that_only_relabels():
    swapped = [
        signs * order
        for signs in itertools.product([1, -1], repeat=2)
        for order in np.array([[6, 15], [15, 6]])
    ]
    labels, flips = look_at(swapped).groups
    assert labels.unsigned.all() and flips.size == 2
    (labels,) = look_at(list(itertools.permutations([-8, 0, 8]))).groups
    assert labels.size == 3 and not labels.unsigned.any()


def test_unequal_signs_are_found_with_their_odds():
    signs = np.array(list(itertools.product([1, -1], repeat=2)))
    (flips,) = look_at(np.c_[signs * [5, 12], [20] * 4], signs @ [-0.5, 0.0]).groups
    assert flips.owners.tolist() == [0, 1, -1] and flips.key[0] < 0 < flips.key[1]
    np.testing.assert_allclose(flips.log_odds, [-1, 0], atol=1e-6)


@pytest.mark.parametrize(
    ("log_density", "is_angle"),
    [
        (lambda u: 20 * np.cos(2 * np.pi * u - 0.1), True),
        (lambda u: 20 * np.cos(2 * np.pi * u) + u, False),
        (lambda u: 0 * u, False),
        (lambda u: 80 * (u - 0.5) ** 2, False),
        (lambda u: stats.beta.logpdf(u, 0.3, 0.3), False),
    ],
)
def test_an_angle_is_smooth_across_its_ends(log_density, is_angle):
    def unconstrained(x):
        return (log_density(turns_of(x)) + log_stretch(x))[:, 0]

    survey = Survey(np.linspace(-6, 6, 50)[:, None], unconstrained, 1e-7)
    assert len(find_angles(survey, [SiteShape("u", np.array(0), is_interval=True)])) == is_angle


@pytest.mark.parametrize("has_a_stranger", [False, True])
def test_a_sign_is_not_folded_if_one_mode_has_no_mirror_image(has_a_stranger):
    rng, centres = seeds.generator(), np.array([-3.0, 3.0, -20.0][: 2 + has_a_stranger])
    positions = rng.normal(np.resize(centres, 256), 0.2)[:, None]
    survey = Survey(positions, lambda x: special.logsumexp(-12.5 * (x - centres) ** 2, 1), 1e-7)
    assert bool(look(rng, survey, [SiteShape("x", np.arange(1))])) != has_a_stranger
