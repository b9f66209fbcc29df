"""Models that NUTS samples, and on which a global search can come to grief."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import seeds
from models import (
    Y,
    flat_model,
    folded,
    folded_truth,
    switching,
    vague_student,
    vague_student_truth,
)
from montecarlo import draws, evidence_matches, mean_matches, moments_match, run, target_of
from numpy_problems import normal
from scipy import special

from numpyro_sfs import SFSWarning, diagnose, num_calls, sample
from numpyro_sfs.fit import stages, warmup
from numpyro_sfs.moves.carry import Carry
from numpyro_sfs.moves.nuts import Nuts
from numpyro_sfs.moves.plan import Plan
from numpyro_sfs.proposals.reference import Gaussian, Reference
from numpyro_sfs.proposals.scales import diagonal_scale
from numpyro_sfs.results.regions import label_regions
from numpyro_sfs.run.record import Run
from numpyro_sfs.separation.chains import joined_by_crossings


def test_a_run_whose_whole_fit_fails_is_still_right_and_says_so(monkeypatch):
    """The sds span four decades, which only the chain's own tuning can learn."""
    monkeypatch.setattr(stages, "IS_STRICT", False)
    monkeypatch.setattr(warmup, "_fit_searched", None)
    sds = np.logspace(-2, 2, 6)
    with pytest.warns(SFSWarning, match="failed_stage"):
        mcmc = run(flat_model(lambda x: -(((x - 1) / sds) ** 2).sum() / 2, 6))
    assert moments_match(draws(mcmc, "x"), 1, sds**2)


def test_an_easy_model_has_no_trajectories(one_chain):
    plan = one_chain.last_state.adapt_state
    assert "tuning" not in plan and plan["num_moves"] == 0


def test_a_vague_concentration_is_not_drawn_into_rounding():
    mcmc, (mean, log_z) = run(vague_student), vague_student_truth()
    assert "bounds" in mcmc.last_state.adapt_state
    assert mean_matches(np.log(draws(mcmc, "freedom")), mean) and evidence_matches(mcmc, log_z)


def test_a_sparse_simplex_keeps_its_tails():
    """In float32, stick-breaking clips a weight below 10⁻⁷, and flattens the density there."""

    def model():
        numpyro.sample("weights", dist.Dirichlet(jnp.full(2, 0.1)))

    density = target_of(model).density
    x = np.array([-300.0, -20.0, 0.0, 20.0, 300.0])
    exact = 0.1 * (special.log_expit(x) + special.log_expit(-x)) - special.betaln(0.1, 0.1)
    np.testing.assert_allclose(jax.jit(density.values)(x[:, None]), exact, atol=1e-3)


def test_an_enumerated_scan_keeps_every_step_of_its_sites():
    values = {"stay": jnp.log(3.0), "level": jnp.array([0.5, 1.5, 2.5])}
    sites = target_of(switching).constrain(values)
    assert sites["leave"] == pytest.approx(0.25)
    np.testing.assert_allclose([sites["level"], sites["double"]], [[0.5, 1.5, 2.5], [1, 3, 5]])


@pytest.mark.parametrize(("thickness", "are_resolved"), [(1.0, True), (0.002, False)])
def test_grouping_takes_bounded_work_whatever_the_draws(thickness, are_resolved, monkeypatch):
    """No straight line between two draws stays on a thin shell, so each could pass for a mode."""
    d, counts, log_density = 12, [], Run.log_density
    model = flat_model(lambda x: -(((jnp.linalg.norm(x) - 1) / thickness) ** 2) / 2, d)
    normals = seeds.generator().normal(size=(1, 2000, d)).astype(np.float32)
    positions = normals if are_resolved else normals / np.linalg.norm(normals, axis=2)[..., None]
    standard = Reference.of([Gaussian(np.zeros(d), diagonal_scale(np.ones(d)))], [0.0], 2.0)
    target, checks = target_of(model), {"has_gradient": np.ones(1)}
    monkeypatch.setattr(Run, "log_density", lambda r, x: counts.append(len(x)) or log_density(r, x))
    found = label_regions(
        Run(target, False, {"position": positions}, [Plan(standard)], checks), np.zeros(0, int)
    )
    assert found.are_resolved == are_resolved and not found.labels.any()
    assert sum(counts) < 50 * 2000


@pytest.mark.parametrize(("stay", "jumps", "count"), [(2, 0, 1), (200, 0, 2), (2, 1, 2)])
def test_regions_are_joined_only_if_local_moves_cross_them_freely(stay, jumps, count):
    labels = seeds.generator().integers(2, size=2000 // stay).repeat(stay)
    joined = joined_by_crossings(labels[None], np.full((1, 1999), not jumps))
    assert len(np.unique(joined)) == count


@pytest.mark.parametrize(
    ("regions", "is_stepped", "count"),
    [([0, 0, 1], None, 2), ([0, 1, 2], None, 3), ([0, 0, 1], np.arange(30) == 9, 3)],
)
def test_beside_carried_jumps_only_what_nuts_crossed_is_joined(regions, is_stepped, count):
    """Lines part three summits, and the chain passes freely among them with no fresh jump."""
    centres, rng = np.outer([-8.0, 0.0, 8.0], np.eye(30)[0]), seeds.generator()
    model = flat_model(lambda x: jax.nn.logsumexp(-((x - centres) ** 2).sum(axis=1) / 2), 30)
    positions = (rng.choice(centres, (1, 900)) + rng.normal(size=(1, 900, 30))).astype(np.float32)
    parts = [normal(centre, 1) for centre in centres]
    moves = Nuts(None), Carry(np.array(regions), 1, 0, 0.5)
    plan = Plan(Reference.of(parts, np.zeros(3), 2.0), moves, is_stepped=is_stepped)
    fields = {"position": positions, "accept_prob": np.zeros((1, 900))}
    drawn = Run(target_of(model), False, fields, [plan], {"has_gradient": np.ones(1)})
    assert label_regions(drawn, np.zeros(0, int)).labels.max() + 1 == count


def test_a_cap_holds_for_a_model_in_jax():
    result = sample(folded, Y, max_calls=40_000, num_chains=2, progress_bar=False, seed=seeds.SEED)
    assert 20_000 < num_calls(result) <= 40_000 and not diagnose(result)
    assert mean_matches(result.posterior["x"].values > 0, folded_truth(Y)[0])
    with pytest.warns(SFSWarning, match="out_of_calls") as caught:
        mcmc = run(folded, Y, sfs={"max_calls": 12_000})
        assert num_calls(mcmc) <= 12_000
    assert any("reached" in str(w.message) for w in caught)
    assert np.ptp(draws(mcmc, "x")[0, -100:]) == 0 < np.ptp(draws(mcmc, "x")[0, :100])
