"""All that the kernel does otherwise for the guided scheme than for Euler's."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_sfs.chains import guided
from numpyro_sfs.chains.outcome import Outcome
from numpyro_sfs.chains.settings import Settings
from numpyro_sfs.costly.meter import metered_draw
from numpyro_sfs.fit.problem import ShowProgress
from numpyro_sfs.model.target import Target
from numpyro_sfs.paper import chain as euler
from numpyro_sfs.state import EulerState, GuidedState
from numpyro_sfs.stored.plan import plan_from


class GuidedScheme:
    """The default, which is exact."""

    state_type: type = GuidedState
    default_fields = "z", "potential_energy", "accept_prob", "diverging", "record"
    remembers_calls = True

    def __init__(self, settings: Settings) -> None:
        self._num_particles = settings.num_particles

    def start(
        self,
        outcome: Outcome,
        target: Target,
        key: Array,
        num_warmup: int,
        show: ShowProgress,
    ) -> GuidedState:
        """The state that follows the fit."""
        return guided.start(outcome, target.layout, key)

    def advance(self, state: GuidedState, target: Target) -> GuidedState:
        """The next state."""
        plan = plan_from(jax.tree.map(jnp.asarray, state.adapt_state), self._num_particles)
        draw = functools.partial(guided.advance, state, plan, target)
        if target.meter is None:
            return draw()
        return metered_draw(
            target.meter, state, sum(x.most_evaluations() for x in plan.moves), draw
        )


class EulerScheme:
    """The published sampler."""

    state_type: type = EulerState
    default_fields = "z", "potential_energy", "log_weight", "stein_ess", "record"
    # It has too many points to remember, and none twice.
    remembers_calls = False

    def __init__(self, settings: Settings) -> None:
        self._settings = settings.euler

    def start(
        self,
        outcome: Outcome,
        target: Target,
        key: Array,
        num_warmup: int,
        show: ShowProgress,
    ) -> EulerState:
        """The state that follows the fit."""
        show("running pilot paths", 0.0)
        return euler.start(outcome.plan, outcome.checks, target, self._settings, key, num_warmup)

    def advance(self, state: EulerState, target: Target) -> EulerState:
        """The next state."""
        return euler.advance(state, target, self._settings)


def scheme_of(settings: Settings) -> GuidedScheme | EulerScheme:
    """The one that the user chose."""
    return (EulerScheme if settings.scheme == "euler" else GuidedScheme)(settings)
