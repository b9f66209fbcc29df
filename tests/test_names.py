"""Whatever a site is called and however a run was labelled, its results can be read."""

import io
import sys
import types

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import seeds
from hypothesis import given
from hypothesis import strategies as st
from models import Y, folded, folded_truth
from montecarlo import draws, mean_matches, run
from numpyro import handlers
from numpyro.infer import Predictive

from numpyro_sfs import (
    SFSWarning,
    fold,
    modes,
    plots,
    select_mode,
    summarize_modes,
    to_inference_data,
)
from numpyro_sfs.interaction import progress
from numpyro_sfs.results import inference_data
from numpyro_sfs.results.groups import is_old_arviz
from numpyro_sfs.results.names import renaming


def scoped():
    with handlers.scope(prefix="star"):
        folded(Y)
    numpyro.deterministic("star.x", 1.0)
    numpyro.deterministic("draw", 2.0)
    numpyro.sample("in_$_per_$", dist.Normal())


@pytest.fixture(scope="module")
def mcmc():
    return run(scoped, num_chains=2, num_samples=500)


@pytest.mark.long
def test_a_scoped_model_keeps_its_draws_labels_and_likelihood(mcmc, tmp_path):
    nights = pd.date_range("2021", periods=4, tz="Asia/Tokyo")
    result = to_inference_data(mcmc, coords={"star/row": nights})
    x, y, row = (
        ("star/x", "star/y", "star/row") if is_old_arviz() else ("star.x_", "star.y", "star.row")
    )
    np.testing.assert_array_equal(result.posterior[x], draws(mcmc, "star/x"))
    assert (result.posterior["star.x"] == 1).all() and (result.posterior["draw_"] == 2).all()
    assert result.log_likelihood[y].indexes[row].equals(nights) and x in modes(result).locations
    if not is_old_arviz():
        to_inference_data(mcmc).to_netcdf(tmp_path / "run.nc")
        result = az.from_netcdf(tmp_path / "run.nc")
    chosen = select_mode(result, 1, as_dict=True)
    predicted = Predictive(scoped, chosen, return_sites=["star/size"])(seeds.key())
    np.testing.assert_allclose(predicted["star/size"], -chosen["star/x"])
    assert summarize_modes(result, "star/x").equals(summarize_modes(result, x))
    for given_run in mcmc, result:
        grid = plots.plot_pairs(given_run, ["star/rate", "in_$_per_$"])
        grid[0, 0].figure.savefig(io.BytesIO())
        assert grid[0, 0].get_ylabel() == r"in_\$_per_\$"


@given(st.sets(st.text("ab/._", max_size=3) | st.sampled_from(["chain", "draw", "draw_"])))
def test_renaming_keeps_names_apart(names):
    renamed = renaming(names)
    found = {renamed.get(name, name) for name in names}
    assert len(found) == len(names) and not found & {"chain", "draw", "", "."}
    assert is_old_arviz() or "/" not in "".join(found)


@pytest.mark.long
def test_the_draws_are_returned_even_if_no_container_can_be_made(mcmc, monkeypatch):
    monkeypatch.setattr(inference_data, "_usual_groups", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="as a dictionary"), pytest.warns(SFSWarning):
        result = to_inference_data(mcmc)
    assert mean_matches(result.posterior["star/x"], folded_truth(Y)[1])


def test_a_logger_or_a_closed_file_is_not_someone_watching(monkeypatch):
    (closed := io.StringIO()).close()
    for stream in types.SimpleNamespace(write=len, flush=int), closed, None:
        with monkeypatch.context() as patched:
            patched.setattr(sys, "stderr", stream)
            assert not progress.someone_is_watching()


def phased():
    phase = numpyro.sample("phase", dist.Uniform(0, 2 * np.pi))
    period = numpyro.sample("period", dist.LogNormal(0.0, 0.1))
    numpyro.deterministic("hours", phase * 12 / np.pi)
    numpyro.deterministic("lag", phase * period)
    numpyro.deterministic("root", jnp.sqrt(phase))
    numpyro.factor("data", 25 * jnp.cos(phase - 0.05))


def test_folding_moves_what_depends_on_an_angle_and_keeps_what_the_user_added():
    result = to_inference_data(run(phased))
    result.posterior["added"] = 2 * result.posterior["period"]
    with pytest.warns(UserWarning, match=r"\['added'\].*kept as they are"):
        posterior = fold(result).posterior
    assert mean_matches(posterior["hours"].values, 0.6 / np.pi)
    assert mean_matches(posterior["lag"].values, 0.05 * np.exp(0.005))
    assert posterior["added"].equals(result.posterior["added"])
    np.testing.assert_allclose(posterior["root"], result.posterior["root"], 1e-5)


@pytest.mark.long
def test_folding_goes_through_the_users_own_postprocess_fn():
    def own(z):
        return {"turns": jax.nn.sigmoid(z["phase"]), "period": z["period"] + 7}

    posterior = fold(run(phased, postprocess_fn=own)).posterior
    assert mean_matches(posterior["turns"].values, 0.05 / 2 / np.pi)
    assert mean_matches(posterior["period"].values, 7)
