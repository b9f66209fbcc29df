"""Every cell of the table in `docs/features.md` is true."""

import functools
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import seeds
from montecarlo import ROOT, mean_matches, run
from scipy import special

from numpyro_sfs import SFS, SFSWarning, black_box, modes, num_calls, sample, to_inference_data
from numpyro_sfs.moves.integers.jump_and_sweep import JumpAndSweep
from numpyro_sfs.moves.ladder import Ladder
from numpyro_sfs.moves.plan import Plan
from numpyro_sfs.run import loop
from numpyro_sfs.stored.plan import plan_on_the_host

# No search gets to the last mode by itself.
CENTRES, SD, CAP = np.array([-2.0, 2.0, 60.0]), 0.4, 20_000
NEAR, WITH_A_FAR_MODE = np.array([0.3, 0.7]), np.array([0.2, 0.4, 0.4])
CALLS = []
SIZES = {"num_chains": 1, "num_warmup": 300, "num_samples": 400, "seed": seeds.SEED}


def log_modes(x, weights, logsumexp=jax.nn.logsumexp):
    return logsumexp(np.log(weights) - ((x[..., None] - CENTRES[: len(weights)]) / SD) ** 2 / 2, -1)


def site(name, shape=()):
    return numpyro.sample(name, dist.Normal(0, 3).expand(shape).mask(False))


def small(weights):
    numpyro.factor("modes", log_modes(site("x"), weights))


def large(weights):
    small(weights)
    numpyro.sample("others", dist.Normal().expand([25]))


def without_gradients(weights):
    x = jax.lax.while_loop(lambda x: x > 1e30, lambda x: x * 0, site("x"))
    numpyro.factor("modes", log_modes(x, weights))


def costly(weights):
    def counted(x):
        CALLS.append(len(x))
        return log_modes(x, weights, special.logsumexp)

    numpyro.factor("modes", black_box(counted, batched=True)(site("x")))


def choices(weights):
    small(weights)
    numpyro.factor("more", log_modes(site("others", (4,)), NEAR))


def whole_numbers(weights):
    small(weights)
    numpyro.sample("count", dist.Poisson(3.0))


KINDS = {
    "Standard": small,
    "Large": large,
    "Gradient-free": without_gradients,
    "Costly": costly,
    "Choices": choices,
    "Whole numbers": whole_numbers,
}


def has_the_weights(result, weights):
    is_in = np.abs(result.posterior["x"].values[..., None] - CENTRES[: len(weights)]) < 2
    return mean_matches(is_in, weights)


class Sampled(NamedTuple):
    result: Any
    plan: Plan | None  # that of the chain, unless none was run
    has_gradients: bool
    calls: int  # of the costly model


def sampled(model, weights, **options):
    CALLS.clear()
    with mock.patch.object(loop, "run_chain", wraps=loop.run_chain) as spy:
        result = sample(model, weights, sfs_options=options, **SIZES)
    if not spy.called:
        return Sampled(result, None, False, sum(CALLS))
    target, _, state, *_ = spy.call_args.args
    return Sampled(
        result, plan_on_the_host(state.adapt_state), target.density.differentiable, sum(CALLS)
    )


@functools.cache
def with_settings(model):
    """One run serves for the features that do not exclude each other. It is asked for twice."""
    options = {"num_particles": 5, "num_steps": 3, "start_from": {"x": CENTRES[2:]}}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        # A mode that only `start_from` leads to rests on luck.
        warnings.filterwarnings("ignore", ".rare_modes", SFSWarning)
        options["checkpoint"] = Path(folder) / "run.sfs"
        return [sampled(model, WITH_A_FAR_MODE, **options) for _ in range(2)]


def result_of(model):
    return with_settings(model)[0].result


def jump_of(model):
    return with_settings(model)[0].plan.jump


def has_gradients(model):
    if model in (without_gradients, costly):
        SFS(model, use_gradient=True).init(seeds.key(), 0, model_args=(NEAR,))
    return with_settings(model)[0].has_gradients


def has_its_steps(model):
    jump = jump_of(model)
    return (jump.num_sweeps if isinstance(jump, JumpAndSweep) else jump.num_steps) == 3


def goes_on_from_a_checkpoint(model):
    """A costly model's chain runs again, on the calls that were saved."""
    first, again = with_settings(model)
    is_spared = again.plan is None or again.calls < first.calls / 10
    return is_spared and first.result.posterior["x"].equals(again.result.posterior["x"])


def is_tempered(model):
    with warnings.catch_warnings():
        # So short a run has few of them.
        warnings.filterwarnings("ignore", ".few_round_trips", SFSWarning)
        result, plan, *_ = sampled(model, NEAR, tempering=1)
    return plan.find(Ladder) is not None and has_the_weights(result, NEAR)


def keeps_to_a_cap(model):
    with warnings.catch_warnings(action="ignore", category=SFSWarning):
        result = sample(model, NEAR, max_calls=CAP, **SIZES | {"num_samples": 10 * CAP})
    return CAP / 4 < num_calls(result) <= CAP


def runs_traced(model):
    mcmc = run(model, NEAR, num_chains=2, num_warmup=300, num_samples=300, chain_method=jax.vmap)
    is_told = all(x in modes(mcmc).search for x in ("independent choices", "the chains share"))
    return is_told and has_the_weights(to_inference_data(mcmc, log_likelihood=False), NEAR)


def runs_the_published_sampler(model):
    """With so few steps it is biased, and may say so."""
    options = {"scheme": "euler", "num_steps": 10, "num_particles": 8}
    with warnings.catch_warnings(action="ignore", category=SFSWarning):
        mcmc = run(model, NEAR, sfs=options, num_warmup=0, num_samples=40)
    x = mcmc.get_samples()["x"]
    return "stein_ess" in mcmc.get_extra_fields() and x.min() < -1 and 1 < x.max() < 10


WORKS = {
    "`use_gradient=True`": has_gradients,
    "`num_particles`": lambda model: jump_of(model).num_particles == 5,
    "`num_steps`": has_its_steps,
    "`start_from`": lambda model: has_the_weights(result_of(model), WITH_A_FAR_MODE),
    "`checkpoint`": goes_on_from_a_checkpoint,
    "`tempering`": is_tempered,
    "`max_calls`": keeps_to_a_cap,
    "Traced chains": runs_traced,
    '`scheme="euler"`': runs_the_published_sampler,
}
REASONS = {"`use_gradient=True`": "cannot differentiate", '`scheme="euler"`': "no whole numbers"}


def cells():
    table = (ROOT / "docs/features.md").read_text().split("\n| Feature |")[1].split("\n\n")[0]
    header, _, *rows = ([x.strip() for x in row.strip("|").split("|")] for row in table.split("\n"))
    assert header == list(KINDS) and {row[0] for row in rows} > set(WORKS)
    for column, kind in enumerate(header, 1):
        for row in rows:
            is_quick = row[column] == "refused"
            yield pytest.param(
                kind, row[0], row[column], marks=[] if is_quick else pytest.mark.long
            )


@pytest.mark.parametrize(("kind", "feature", "cell"), list(cells()))
def test_a_cell(kind, feature, cell):
    model = KINDS[kind]
    if cell == "refused":
        with pytest.raises(ValueError, match=REASONS[feature]):
            WORKS[feature](model)
    elif feature in WORKS:
        # Traced chains run without the product, and say so.
        is_left_out = (feature, kind) == ("Traced chains", "Choices")
        assert cell == ("left out" if is_left_out else "works") and WORKS[feature](model)
    else:
        is_named = feature.lower() in modes(result_of(model)).search.partition("Left out")[2]
        assert cell == ("left out" if is_named else "works")


@pytest.mark.long
def test_the_kinds_are_what_their_names_say():
    searches = {kind: modes(result_of(model)).search for kind, model in KINDS.items()}
    names = "standard", "large", "gradient-free", "costly", "standard", "whole numbers"
    assert all(map(str.startswith, searches.values(), (f"Search: {name}" for name in names)))
    assert jump_of(choices).product
