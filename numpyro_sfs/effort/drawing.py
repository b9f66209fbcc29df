"""The chains of one fit, which can be drawn on for as long as is wanted."""

import dataclasses
import functools
import hashlib
import importlib
import json
from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_sfs.chains.session import Session
from numpyro_sfs.chains.settings import Setup
from numpyro_sfs.chains.starting import Chain
from numpyro_sfs.checks.work import Work
from numpyro_sfs.interaction.progress import fit_progress
from numpyro_sfs.interaction.validation import count
from numpyro_sfs.model.arguments import digest
from numpyro_sfs.results.analysis import Reading, work_of
from numpyro_sfs.run import loop
from numpyro_sfs.run.record import Draws, Run
from numpyro_sfs.run.resuming import Resumed, describe
from numpyro_sfs.run.saved_chains import Finished
from numpyro_sfs.spread import spread_chains
from numpyro_sfs.state import State
from numpyro_sfs.stored.plan import plan_on_the_host

# A chain's, if the user has not said.
USUAL_SAMPLES = 1000


class Sizes(NamedTuple):
    """Those of a run."""

    num_warmup: int
    num_samples: int
    num_chains: int

    @classmethod
    def checked(cls, num_warmup: Any, num_samples: Any, num_chains: Any) -> "Sizes":
        """From what the user gave."""
        warmup = 0 if num_warmup == 0 else count("num_warmup", num_warmup)
        samples = USUAL_SAMPLES if num_samples is None else count("num_samples", num_samples)
        return cls(warmup, samples, count("num_chains", num_chains))


def description_of(setup: Setup, is_costly: bool, **more: Any) -> dict[str, Any]:
    """What must be the same for a stored run to go on."""
    if setup.start_from is not None:
        more["start_from"] = (digest((), setup.start_from) or b"").hex()
    options = more | dataclasses.asdict(setup.settings)
    if setup.settings.max_calls is not None and is_costly:
        options["use_gradient"] = False  # as the cap implies
    return describe(setup.model, setup.init_strategy, options)


@dataclasses.dataclass(frozen=True, eq=False)
class Chains:
    """It never changes, so an interrupt loses only the draws that are under way."""

    session: Session
    seed: int
    sizes: Sizes  # as they were asked for
    resumed: Resumed | None = None
    is_a_retry: bool = False
    done: Finished | None = None  # all of the chains, along a first axis
    states: dict[int, State] = dataclasses.field(default_factory=dict)  # those of this process

    @property
    def num_samples(self) -> int:
        """In each chain so far."""
        return 0 if self.done is None else self.done.fields["potential_energy"].shape[1]

    @functools.cached_property
    def reading(self) -> Reading:
        """That of all the draws so far."""
        assert self.done is not None
        session, (fields, last, evaluations) = self.session, self.done
        draws = Draws(fields["z"], {name: x for name, x in fields.items() if name != "z"})
        run = Run.of(session.target, draws, last, (session.setup.model,))
        work, counts = work_of(run), np.asarray(evaluations, float).sum(axis=0)
        # Chains from an earlier release's checkpoint have no counts.
        work = work.counted(*counts) if counts.any() else work
        return Reading(run, session.voice._replace(work=work))

    @property
    def work(self) -> Work:
        """What they have cost."""
        assert self.reading.voice.work is not None
        return self.reading.voice.work

    def _part(self, num_samples: int) -> str:
        """The name under which a checkpoint keeps the next draws, from all that decides them."""
        if not (self.is_a_retry or self.done) and num_samples == self.sizes.num_samples:
            return ""
        more = {"seed": self.seed, "draws": [self.num_samples, num_samples], **self.sizes._asdict()}
        words = json.dumps(description_of(self.session.setup, False, **more))
        return " " + hashlib.sha256(words.encode()).hexdigest()

    def with_more(self, num_samples: int, title: str = "SFS draws") -> "Chains":
        """Spread the chains over the devices that there are, and wait for so many draws of each."""
        # The draws will go to ArviZ. If it is broken, that should show before they are made.
        importlib.import_module("arviz")
        session, resumed, (num_warmup, _, num_chains) = self.session, self.resumed, self.sizes
        account, key, states = session.account, jax.random.key(self.seed), dict(self.states)
        keys = jax.random.split(key, num_chains) if num_chains > 1 else key[None]
        saved = resumed.saved_chains(key, self._part(num_samples)) if resumed else None
        finished, is_capped = dict(saved.finished) if saved else {}, account.max_calls is not None
        if self.done is None and (is_capped or (resumed is not None and not finished)):
            states[0] = session.start(Chain(keys[0], None), num_warmup)
            plan = plan_on_the_host(states[0].adapt_state)
            if resumed is not None:
                resumed.probe_the_fit(np.asarray(states[0].record["position"]), plan)
            if is_capped:
                account.draws_wanted = num_samples
                affordable = plan.affordable_draws(account.for_the_draws / num_chains)
                num_samples = min(num_samples, affordable)

        def drawn(key: jax.Array, number: int) -> Finished:
            def start() -> State:
                return states.get(number) or session.start(Chain(key, None), num_warmup)

            state = saved.on_their_fit(key, start) if saved and self.done is None else start()
            turn, turns = (x // jax.device_count() for x in (number, num_chains - 1))
            with fit_progress(session.setup.progress_bar, title) as show:

                def show_share(share: float) -> None:
                    calls = f" ({account})" * bool(account.calls)
                    show(f"chain {number + 1} of {num_chains}{calls}", (turn + share) / (turns + 1))

                show_share(0.0)
                chain = loop.run_chain(
                    session.target, session.scheme, state, num_samples, show_share
                )
            if saved is not None:
                saved.add(number, chain)
            return chain

        def run(inputs: tuple) -> Finished:
            key, number = inputs[0], int(inputs[1])
            chain = finished.get(number) or drawn(key, number)
            states[number] = chain.last_state
            return chain

        done = spread_chains(run)((keys, np.arange(num_chains), None))
        if self.done is not None:
            fields = jax.tree.map(lambda *x: np.concatenate(x, 1), self.done.fields, done.fields)
            done = Finished(
                fields, done.last_state, np.add(self.done.evaluations, done.evaluations)
            )
        return dataclasses.replace(self, done=done, states=states)
