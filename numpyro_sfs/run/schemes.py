"""All that a run does otherwise for the guided scheme than for Euler's."""

import dataclasses
import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_sfs.costly.meter import metered_draw
from numpyro_sfs.fit.problem import ShowProgress
from numpyro_sfs.fit.result import Outcome
from numpyro_sfs.model.target import Target
from numpyro_sfs.paper import chain as euler
from numpyro_sfs.paper.euler import Scheme
from numpyro_sfs.run import guided
from numpyro_sfs.state import EulerState, GuidedState
from numpyro_sfs.stored.plan import plan_from


@dataclasses.dataclass(frozen=True)
class GuidedScheme:
    """The default, which is exact."""

    state_type: ClassVar[type] = GuidedState
    default_fields = "z", "potential_energy", "accept_prob", "diverging", "record"
    remembers_calls = True

    num_particles: int | None  # if the user has fixed them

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

    def advance(self, state: GuidedState, target: Any) -> GuidedState:
        """The next state."""
        plan = plan_from(jax.tree.map(jnp.asarray, state.adapt_state), self.num_particles)
        draw = functools.partial(guided.advance, state, plan, target)
        if target.meter is None:
            return draw()
        return metered_draw(
            target.meter, state, sum(x.most_evaluations() for x in plan.moves), draw
        )


@dataclasses.dataclass(frozen=True)
class EulerScheme:
    """The published sampler."""

    state_type: ClassVar[type] = EulerState
    default_fields = "z", "potential_energy", "log_weight", "stein_ess", "record"
    # It has too many points to remember, and none twice.
    remembers_calls = False

    settings: Scheme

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
        return euler.start(outcome.plan, outcome.checks, target, self.settings, key, num_warmup)

    def advance(self, state: EulerState, target: Any) -> EulerState:
        """The next state."""
        return euler.advance(state, target, self.settings)
