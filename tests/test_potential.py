"""A potential function has no prior, and its results claim none."""

import jax.numpy as jnp
import numpy as np
import pytest
import seeds
from models import folded
from montecarlo import draws, make, mean_matches

from numpyro_sfs import SFS, SFSWarning, compare_evidence, fold, modes, sample, to_inference_data


def far_pair(values):
    """One mode has slopes that reach the origin, and the other is fenced in."""
    x = values["x"]
    return jnp.where(jnp.abs(x[0] - 90) < 5, ((x - 90) ** 2).sum(), ((x - 20) ** 2).sum())


def potential_run(**options):
    mcmc = make(SFS(potential_fn=far_pair, **options))
    mcmc.run(seeds.key(), init_params={"x": jnp.zeros(2)})
    return mcmc


@pytest.fixture(scope="module")
def covered():
    return potential_run(starts={"x": np.array([[-60, -60], [170, 170]])})


def test_mass_at_the_edge_of_the_search_is_warned_of():
    with pytest.warns(SFSWarning, match=r"edge_of_search.*-8.32 to 8.32.*100%.*`starts`"):
        found = modes(potential_run())
    assert len(found.weights) == 1 and "1 /" not in found.reach


def test_starts_that_cover_the_region_find_its_modes(covered):
    assert mean_matches(draws(covered, "x")[..., 0] > 50, 0.5)
    assert "`x` from -54.2 to 164" in modes(covered).reach


def test_fold_and_the_ranking_say_what_they_cannot_do(covered):
    result = to_inference_data(covered)
    with pytest.warns(UserWarning, match="weights or angles"):
        fold(result)
    with pytest.warns(UserWarning, match="normalising constant"):
        compare_evidence({"a": covered, "b": result})


@pytest.mark.parametrize(
    "starts", [np.eye(2), {"x": np.zeros(2)}, {"x": np.ones((2, 2))}, {"x": np.eye(3)}, {"x": "a"}]
)
def test_bad_starts_are_refused(starts):
    with pytest.raises(ValueError, match=r"`starts` must hold.*\(2,\)"):
        potential_run(starts=starts)


def test_each_way_in_says_what_it_takes():
    with pytest.raises(ValueError, match="starts from its prior"):
        SFS(folded, starts=np.eye(2))
    for call in (
        lambda: sample(potential_fn=far_pair),
        lambda: sample(far_pair),
        lambda: sample(far_pair, {"x": np.zeros(2)}),
    ):
        with pytest.raises((TypeError, ValueError), match=r"MCMC\(SFS\(potential_fn"):
            call()
