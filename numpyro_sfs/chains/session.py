"""One run of one model on its data: what its chains share, whether `MCMC` or `sample` runs them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_sfs.chains.settings import Setup
from numpyro_sfs.chains.starting import Chain, Starter
from numpyro_sfs.checks import budget, failures, warmup
from numpyro_sfs.checks.doubts import Voice
from numpyro_sfs.checks.findings import Announcer
from numpyro_sfs.checks.work import Work
from numpyro_sfs.costly.account import Account
from numpyro_sfs.costly.ledger import Ledger
from numpyro_sfs.fit.request import ASSUMED_CHAINS
from numpyro_sfs.fit.stages import NoMassError
from numpyro_sfs.interaction.progress import fit_progress
from numpyro_sfs.jaxprs.callbacks import require_the_host
from numpyro_sfs.jaxprs.compiling import has_tracer, is_traced
from numpyro_sfs.model import arguments
from numpyro_sfs.model.target import Target, from_model, from_potential
from numpyro_sfs.state import State

_Opened = TypeVar("_Opened")

NO_CAP_HERE = (
    '`max_calls` cannot count the calls of these chains. Use `chain_method="sequential"`, outside '
    "any `jit`, `vmap` or `pmap`."
)


def trace_target(
    setup: Setup,
    account: Account,
    args: tuple = (),
    kwargs: dict | None = None,
    example: Any = None,
    **of_the_discrete: Any,
) -> Target:
    """`example` shows the parameters of a potential function. See `from_model` for the rest."""
    settings = setup.settings
    ledger = Ledger(account) if settings.chosen_scheme.remembers_calls else None

    def traced_with(use_gradient: bool | None) -> Target:
        options = settings.beta, use_gradient, settings.max_memory_mb, ledger
        if setup.potential_fn is not None:
            return from_potential(setup.potential_fn, example, *options, setup.starts)
        assert setup.model is not None
        return from_model(arguments.bound(setup.model, args, kwargs), *options, **of_the_discrete)

    target = traced_with(settings.use_gradient)
    if target.density.is_costly or settings.max_calls:
        require_the_host("A model with a `black_box` or a callback, or under `max_calls`,")
    if target.sites.integers and settings.scheme == "euler":
        raise ValueError(
            f"The discrete sites {list(target.sites.integers)} cannot be summed out, and the paths "
            'of `scheme="euler"` hold no whole numbers. Leave it out, or sum them out by hand.'
        )
    if settings.max_calls and target.density.is_costly and settings.use_gradient is not False:
        if settings.use_gradient:
            raise ValueError(
                "With a `black_box` or a `pure_callback`, `max_calls` needs the search that "
                "saves calls, which has no gradients. Leave `use_gradient` at its default."
            )
        return traced_with(False)
    return target


def _warn_of_refusals(account: Account, voice: Voice) -> None:
    if account.refused:
        voice.announcer.warn_of_worse(*voice.worded([budget.CALLS_WERE_REFUSED]))


def _warn_of_the_fit(
    voice: Voice, is_shared: bool, num_warmup: int, checks: Any, num_impossible: Any = 0
) -> None:
    # A kernel is told neither of the last two.
    voice = voice._replace(work=Work.of(checks, num_warmup, max(num_warmup, 1), ASSUMED_CHAINS))
    voice = voice if is_shared else voice._replace(announcer=Announcer())
    found = warmup.judge(jax.tree.map(np.asarray, checks))
    voice.warn_early(found + failures.judge_count(int(num_impossible), is_the_solver=False))


class Session:
    """Starts the chains, and speaks for them."""

    def __init__(
        self,
        setup: Setup,
        target: Target,
        account: Account,
        announcer: Announcer,
        is_sample: bool = False,
    ) -> None:
        self.setup, self.target, self.account = setup, target, account
        self.scheme: Any = setup.settings.chosen_scheme
        has = bool(account.max_calls), bool(target.sites.integers)
        effort = 0.0 if setup.model is not None and setup.settings.scheme == "guided" else None
        self.voice = Voice(announcer, is_sample, *has, setup.progress_bar, effort)
        self._starter = Starter(target, setup.init_strategy, account, setup.start_from)
        self._has_looked_for_failures = False
        account.listener = functools.partial(_warn_of_refusals, account, self.voice)

    @classmethod
    def of_sample(cls, setup: Setup, minds_time: bool = True) -> "Session":
        """For a model that needs no arguments."""
        account = Account(setup.settings.max_calls)
        with fit_progress(setup.progress_bar) as show:
            show("reading the model", 0.0)
            target = trace_target(setup, account, minds_time=minds_time)
        return cls(setup, target, account, Announcer(), is_sample=True)

    def again(self, start_from: Any, **settings: Any) -> "Session":
        """For another fit of `sample`'s, which shares the calls and the warnings of this one."""
        changed = dataclasses.replace(self.setup.settings, **settings)
        setup = self.setup._replace(start_from=start_from, settings=changed)
        other = Session(setup, self.target, self.account, self.voice.announcer, is_sample=True)
        other.voice = self.voice
        return other

    def start(self, chain: Chain, num_warmup: int) -> State:
        """The state that follows the fit. Raises what warm-up has found to doubt."""
        target, settings = self.target, self.setup.settings
        request, traced = settings.request(num_warmup), is_traced(chain, target.density)
        if settings.max_calls is not None:
            target.refuse_side_effects("max_calls")
            if traced:
                raise ValueError(NO_CAP_HERE)
        if traced:
            require_the_host('A fit under `jit`, `vmap` or `chain_method="parallel"`')
        with fit_progress(self.setup.progress_bar and not traced) as show:
            try:
                starter = self._starter
                outcome = (
                    starter.traced(chain, request)
                    if traced
                    else starter.on_host(chain, request, show)
                )
            except NoMassError:
                raise ValueError(self.voice.worded([warmup.NO_MASS])[0].message) from None
            state = self.scheme.start(outcome, target, chain.key, num_warmup, show)
        if traced:
            # With data that are traced, each call of the program is another run.
            is_shared = not has_tracer(target.density)
            warn = functools.partial(_warn_of_the_fit, self.voice, is_shared, num_warmup)
            jax.debug.callback(warn, state.warmup_checks, outcome.num_impossible)
            return jax.tree.map(jnp.asarray, state)
        _warn_of_the_fit(self.voice, True, num_warmup, state.warmup_checks)
        if not self._has_looked_for_failures:
            self._has_looked_for_failures = True
            self.voice.warn_early(failures.judge(target, outcome.plan.on_the_host()))
        return jax.device_put(state)


def as_it_was_stored(setup: Setup, reopen: Callable[[Session], _Opened]) -> tuple[Session, _Opened]:
    """The session that `reopen` takes. It raises `ValueError` if another run filled the store."""
    session = Session.of_sample(setup)
    try:
        return session, reopen(session)
    except ValueError:
        if not session.target.sites.integers:
            raise
        # An earlier release summed out discrete sites however slow that was.
        session = Session.of_sample(setup, minds_time=False)
        if session.target.sites.integers:
            raise
    return session, reopen(session)
