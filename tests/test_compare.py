"""`compare`, and the plots."""

import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import seeds
from models import Y, folded, folded_truth
from numpyro.infer import init_to_value

from numpyro_sfs import GaussianMixture, SFSWarning, compare, modes, plots

STUCK_ON_THE_RIGHT = {"init_strategy": init_to_value(values={"x": 3.0})}


@pytest.fixture(scope="module")
def missed():
    return compare(folded, Y, num_chains=2, nuts_options=STUCK_ON_THE_RIGHT, seed=seeds.SEED)


@pytest.fixture(autouse=True)
def never_show(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda *_: pytest.fail("`show` was called"))
    yield
    plt.close("all")


def test_it_names_the_mode_that_nuts_missed(missed):
    assert missed.missed_modes == (1,) and missed.differing == ("x",)
    assert missed.verdict.startswith("NUTS missed 1 of 2 modes, which holds")
    mass, error = float(missed.verdict.split()[-5]) / 100, modes(missed.sfs).se[1]
    assert abs(mass - (1 - folded_truth(Y)[0])) < 4.5 * error + 0.005
    assert (missed.nuts.posterior["x"] > 0).all() and (missed.nuts.sample_stats["mode"] == 0).all()


@pytest.mark.long
def test_it_reports_agreement_on_a_regression(capsys):
    def regression(x, y):
        slope = numpyro.sample("slope", dist.Normal(0.0, 5.0))
        noise = numpyro.sample("noise", dist.HalfNormal(2.0))
        numpyro.sample("y", dist.Normal(slope * x, noise), obs=y)

    x = np.linspace(-1, 1, 30)
    result = compare(
        regression, x, 2 * x + seeds.generator().normal(size=30), num_chains=2, seed=seeds.SEED
    )
    assert result.verdict.startswith("SFS and NUTS agree") and not result.differing
    assert capsys.readouterr().out.strip().endswith(result.verdict)


@pytest.mark.long
def test_it_says_when_sfs_is_in_doubt():
    with pytest.warns(SFSWarning):
        result = compare(folded, Y, num_warmup=0, num_chains=1, seed=seeds.SEED)
    assert result.verdict.startswith("SFS is in doubt")


def test_pairs_show_each_modes_draws(missed):
    ax = plots.plot_pairs(missed.sfs, ["x", "rate"])[0, 0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "rate")
    right, left = (points.get_offsets() for points in ax.collections)
    assert (right[:, 0] > 0).all() and (left[:, 0] < 0).all() and len(right) + len(left) == 2000
    above, beside = (inset.dataLim for inset in ax.child_axes)
    x, rate = (missed.sfs.posterior[name].values for name in ("x", "rate"))
    np.testing.assert_allclose(
        [above.x0, above.x1, beside.y1], [x.min(), x.max(), rate.max()], 1e-5
    )
    with pytest.raises(ValueError, match="no parameter 'z'"):
        plots.plot_pairs(missed.sfs, ["z"])


def test_weights_are_drawn_on_the_axes_given(missed):
    _, ax = plt.subplots()
    assert plots.plot_mode_weights(missed.sfs, ax=ax) is ax
    found = modes(missed.sfs)
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], found.weights)
    np.testing.assert_allclose(
        ax.containers[2][0].get_ydata().astype(float), found.chain_weights[1]
    )


def test_sfs_is_drawn_over_nuts(missed):
    nuts, sfs = plots.plot_comparison(missed, ["x", "rate"]).collections
    assert nuts.get_offsets()[:, 0].min() > 0 > sfs.get_offsets()[:, 0].min()
    assert plots.plot_comparison(missed, ["x"]).get_xlabel() == "x"


def test_paths_end_in_the_modes(one_chain):
    for target, name in (one_chain, "x"), (GaussianMixture([1, 1], [-3, 3], [0.06] * 2), None):
        (ax,) = plots.plot_paths(target, name, betas=[2])
        ends = np.array([line.get_ydata()[-1] for line in ax.lines])
        assert np.median(np.abs(ends)) == pytest.approx(3, abs=0.3) and ends.min() < 0 < ends.max()
        assert ax.get_ylabel().startswith("x")
