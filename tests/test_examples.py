"""The examples give the right answers, and the code in the README and the manual runs."""

import importlib
import re
import runpy
import sys

import compiler
import matplotlib.pyplot as plt
import numpy as np
import pytest
from montecarlo import LIMIT, ROOT, evidence_matches, mean_matches, python
from scipy import special, stats

from numpyro_sfs import modes
from numpyro_sfs.checks.findings import CONSEQUENCES

PAGES = sorted((ROOT / "docs").glob("*.md"))


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    return importlib.import_module


@pytest.mark.long
def test_example_nile(example, optimised):
    nile = example("nile")
    (year, volume), (result, log_factor, error) = nile.load(), nile.main()
    log_noise = np.linspace(4, 6, 400)

    def log_marginal(y):
        """Of one stretch of years, for each noise level, with its level integrated out."""
        n, variance, centred = len(y), np.exp(2 * log_noise), y - 900
        total = variance + n * 200**2
        squares = (centred @ centred - 200**2 * centred.sum() ** 2 / total) / variance
        return -(squares + (n - 1) * np.log(variance) + np.log(total) + n * np.log(2 * np.pi)) / 2

    def integrate(logs):
        return special.logsumexp(logs + stats.norm.logpdf(log_noise, 5, 0.5))

    splits = [integrate(log_marginal(volume[:k]) + log_marginal(volume[k:])) for k in range(1, 100)]
    exact = special.logsumexp(splits) - np.log(99) - integrate(log_marginal(volume))
    assert abs(log_factor - exact) < LIMIT * error < 0.1
    assert mean_matches(result.posterior["change"], special.softmax(splits) @ (year[1:] - 0.5))


@pytest.mark.long
def test_example_longley(example, optimised):
    longley = example("longley")
    (_, x, y), result = longley.load(), longley.main(num_chains=2)
    subsets, log_noise = np.indices([2] * 6).reshape(6, -1).T, np.linspace(-5, 1, 601)
    values, axes = np.linalg.eigh((x * subsets[:, None]) @ x.T)
    variances = values[:, None] + np.exp(2 * log_noise)[:, None]
    logs = stats.norm.logpdf((y @ axes)[:, None], 0, variances**0.5).sum(axis=2)
    logs = special.logsumexp(logs + stats.norm.logpdf(log_noise, -2), axis=1) + np.log(0.01 / 64)
    doubtful = np.abs((shares := special.softmax(logs) @ subsets) - 0.5) < 0.49
    assert mean_matches(result.posterior["included"][..., doubtful], shares[doubtful])
    assert evidence_matches(result, special.logsumexp(logs))


@pytest.mark.long
def test_example_firms(example):
    firms = example("firms")
    data = firms.load()["Chrysler"]
    catalogue, (year, y) = firms.main({"Chrysler": data}), data.values()
    change, log_noise = np.linspace(1936, 1953, 341), np.linspace(-3.5, 0.5, 201)
    steps = special.expit(4 * (year - change[:, None]))
    values, axes = np.linalg.eigh(1 + 0.25 * steps[:, None] * steps[..., None])
    sds = np.sqrt(values[:, None] + np.exp(2 * log_noise)[:, None])
    logs = stats.norm.logpdf(((y + 2) @ axes)[:, None], 0, sds).sum(axis=2)
    logs = special.logsumexp(logs + stats.norm.logpdf(log_noise, -1.5, 0.5), axis=1)
    assert mean_matches(catalogue["Chrysler"].posterior["change"], special.softmax(logs) @ change)
    assert evidence_matches(catalogue["Chrysler"], special.logsumexp(logs, b=0.02 / len(change)))


@pytest.mark.long
def test_example_sunspots(example):
    sunspots = example("sunspots")
    (year, y), result = sunspots.load(), sunspots.main()
    period = np.geomspace(sunspots.SHORTEST, sunspots.LONGEST, 20_000)
    phase = 2 * np.pi * year / period[:, None]
    design = np.stack([np.ones_like(phase), np.sin(phase), np.cos(phase)], axis=1)
    covariance = sunspots.COEFFICIENT_SD**2 * design.mT @ design + sunspots.NOISE**2 * np.eye(
        len(y)
    )
    logs = -(np.linalg.solve(covariance, y) @ y + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
    near_eleven = np.abs(result.posterior["period"].values - 11) < 1
    assert mean_matches(near_eleven, special.softmax(logs) @ (np.abs(period - 11) < 1))
    assert evidence_matches(result, special.logsumexp(logs) - np.log(len(period)))
    assert len(modes(result).weights) >= 3


@pytest.mark.long
def test_example_black_box(example):
    black_box, grid = example("black_box"), np.linspace(-10, 10, 20_001)
    result, logs = (
        black_box.main(),
        stats.cauchy.logpdf(black_box.FLASHES, grid[:, None], 0.5).sum(axis=1),
    )
    assert mean_matches(result.posterior["position"] > 0, special.softmax(logs) @ (grid > 0))
    assert evidence_matches(result, special.logsumexp(logs) - np.log(len(grid)))
    assert len(modes(result).weights) == 2


@pytest.mark.long
def test_example_regimes(example, tmp_path, optimised):
    regimes = example("regimes")
    table, best = regimes.main((1, 2), tmp_path / "pairs.png", num_chains=1)
    y, log_sd = regimes.load()[:, None], np.linspace(-1, 1, 2001)
    variance, n, centred = np.exp(2 * log_sd), len(y), y - 0.75
    squares = ((centred**2).sum() - centred.sum() ** 2 / (variance + n)) / variance
    logs = -(squares + n * np.log(2 * np.pi * variance) + np.log1p(n / variance)) / 2
    exact = special.logsumexp(logs + stats.norm.logpdf(log_sd, -0.3, 0.5)) + np.log(0.001)
    assert abs(table.loc[1, "log_evidence"] - exact) < LIMIT * table.loc[1, "log_evidence_se"]
    assert table.index[0] == 2 and "2 copies" in modes(best).structure[0]


@pytest.mark.long
def test_example_sensors(example, optimised):
    result = example("sensors").main(num_chains=2)
    assert result.missed_modes and result.verdict.startswith("NUTS missed")
    # Sensor 1 is placed by its distances to the two anchors, up to a reflection in their line.
    first = result.sfs.posterior["position"].values[:, :, 0]
    side = 2 * first[..., 0] + first[..., 1] > 1.3
    assert 0.05 < side.mean() < 0.95
    ranges = np.linalg.norm(first[:, :, None] - example("sensors").ANCHORS, axis=-1)
    np.testing.assert_allclose(ranges.mean(axis=(0, 1)), [0.6103, 0.3631], atol=0.02)


@pytest.mark.long
def test_the_script_of_the_papers_experiments_prints_its_table(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["paper", "--quick", "--only", "4", "--out", str(tmp_path)])
    runpy.run_path(str(ROOT / "examples" / "paper"), run_name="__main__")
    table = capsys.readouterr().out
    assert table.splitlines()[2].endswith("| yes |") and (tmp_path / "experiment-4.png").exists()


@pytest.mark.long
@pytest.mark.parametrize("number", range(1, 11))
def test_the_manual_has_the_verdict_of_each_of_the_papers_experiments(
    number, monkeypatch, optimised
):
    """A quick run makes one of the manual's rows for each, and so must agree with that row."""
    monkeypatch.syspath_prepend(ROOT / "examples" / "paper")
    experiments = importlib.import_module("experiments")
    # What the funnel loses in its tails shows only with all the paths.
    size = experiments.QUICK._replace(share=1.0) if number == 3 else experiments.QUICK
    figure, rows = experiments.EXPERIMENTS[number - 1](size)
    plt.close(figure)
    manual = (ROOT / "docs" / "paper.md").read_text()
    for row in rows:
        (line,) = re.findall(rf"^\| {number} \| {re.escape(row.claim)} \|.*", manual, re.M)
        assert line.endswith("| yes |") == row.agrees, row.measured


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.long
@pytest.mark.parametrize("page", [p for p in PAGES if code_of(p)], ids=lambda p: p.name)
def test_script_in_the_docs(page, tmp_path, monkeypatch, capsys):
    if page.stem == "pymc":
        pytest.importorskip("pymc")
    monkeypatch.chdir(tmp_path)
    exec(code_of(page), {"__name__": "__main__"})
    printed = capsys.readouterr().out
    assert printed and "nan" not in printed


@pytest.mark.long
def test_the_readmes_script_is_right_with_the_compiler_that_users_have(monkeypatch):
    compiler.as_users_have_it(monkeypatch)
    more = (
        "print(*mcmc.get_samples()['frequency'], log_evidence(mcmc).value, log_evidence(mcmc).se)"
    )
    printed = python("-c", f"{code_of(ROOT / 'README.md')}{more}\nprint(*day, *signal)")
    (*found, value, error), data = (np.array(x.split(), float) for x in printed.splitlines()[-2:])
    (day, signal), amplitude = np.split(data, 2), np.arange(0.01, 6, 0.02)[:, None]
    frequency = np.arange(0.00025, 1, 0.0005)
    means = amplitude[..., None] * np.cos(2 * np.pi * frequency[:, None] * day)
    logs = stats.norm.logpdf(signal, means, 0.5).sum(-1) + stats.halfnorm.logpdf(amplitude, 0, 3)
    assert mean_matches(np.reshape(found, (4, -1)), special.softmax(logs).sum(axis=0) @ frequency)
    assert abs(value - special.logsumexp(logs, b=0.02 * 0.0005)) < LIMIT * error < 0.03


def test_the_manual_explains_every_warning():
    source = "".join(path.read_text() for path in (ROOT / "numpyro_sfs").rglob("*.py"))
    raised = set(re.findall(r'(?:Doubt|Finding)\(\s*"(\w+)"', source))
    explained = set(re.findall(r"^\| `(\w+)`", (ROOT / "docs/warnings.md").read_text(), re.M))
    assert raised == explained == set(CONSEQUENCES) and len(raised) > 10
