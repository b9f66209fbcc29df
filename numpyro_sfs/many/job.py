"""Fit one data set of a catalogue, in this process or in a worker."""

import dataclasses
import functools
import threading
import warnings
from collections.abc import Callable, Hashable, Mapping
from typing import Any, ClassVar, NamedTuple

import cloudpickle
import numpy as np

from numpyro_sfs.chains.session import Session, as_it_was_stored
from numpyro_sfs.chains.settings import Setup
from numpyro_sfs.checks.findings import SFSWarning, causes
from numpyro_sfs.costly.workers import is_answering_by_name, unpickled
from numpyro_sfs.effort.drawing import Chains, Sizes
from numpyro_sfs.effort.goal import Goal
from numpyro_sfs.interaction.precision import enable_x64
from numpyro_sfs.jaxprs.program import forget_if_many
from numpyro_sfs.kernel import setup_of
from numpyro_sfs.many.names import seed_of, stem_of
from numpyro_sfs.model.arguments import bound
from numpyro_sfs.model.chunks import plausible_points
from numpyro_sfs.model.layout import scalar_columns
from numpyro_sfs.results.analysis import Reading, diagnose, log_evidence, modes
from numpyro_sfs.results.inference_data import Contents
from numpyro_sfs.results.marginal import chosen_sites
from numpyro_sfs.results.names import renaming
from numpyro_sfs.run.record import Run
from numpyro_sfs.sampling import finished_run
from numpyro_sfs.stored import probes
from numpyro_sfs.stored.probes import Probe

# The table's own columns. The others hold the heaviest mode's location.
COLUMNS = "log_evidence", "log_evidence_se", "num_modes", "mode_weight", "warnings", "error", "seed"
# A site with more elements is one for each row of the data, and would swamp the table.
MAX_ELEMENTS = 16
# NumPyro's handlers and Python's warning filters are global, so threads must take turns.
_ONE_AT_A_TIME = threading.Lock()

# Beside the centres of its modes, a saved result is known by so many draws and points of the prior.
_NUM_PROBED = 64


@dataclasses.dataclass(frozen=True)
class Task:
    """One data set."""

    name: Hashable
    data: Any
    probes: list[Probe]  # those of a result that the folder already has
    is_saved: bool
    is_double: bool

    def __reduce__(self) -> tuple:
        return _task_from, (cloudpickle.dumps(vars(self)), self.is_double)


def _task_from(pickled: bytes, is_double: bool) -> Task:
    return Task(**unpickled(pickled, is_double))


class Done(NamedTuple):
    """What came of a task. Without a row, the folder's result stands."""

    row: dict[str, Any] | None = None
    result: Any = None
    probes: list[Probe] | None = None
    remarks: tuple[str, ...] = ()  # warnings that are no finding of ours


def failure(error: BaseException) -> Done:
    """A row that says why."""
    return Done({"error": f"{type(error).__name__}: {error}"})


def small_columns(sites: dict[str, np.ndarray], leading_axes: int) -> dict[str, np.ndarray]:
    """Each scalar of the sites that suit a table."""
    small = {k: x for k, x in sites.items() if np.prod(x.shape[leading_axes:]) <= MAX_ELEMENTS}
    return scalar_columns(small, leading_axes)


def _probes_of(run: Run) -> list[Probe]:
    target, draws = run.target, np.concatenate(run.positions)
    first = Probe.of(target, draws[:: -(-len(draws) // probes.NUM_POINTS)], with_sites=True)
    points = [draws[:: -(-len(draws) // _NUM_PROBED)]]
    # Any other point would be a call, for which a cap may have no room.
    if target.ledger is None or not target.ledger.account.max_calls or target.meter:
        points += [
            run.plans[0].centres().astype(draws.dtype),
            plausible_points(target, _NUM_PROBED),
        ]
    return [
        first._replace(observed=dict(target.sites.observed)),
        Probe.of(target, np.vstack(points)),
    ]


def _refuse_another(task: Task, session: Session) -> None:
    if reason := probes.difference(task.probes, session.target):
        raise ValueError(
            f"The folder's result of this name {reason}. Use another folder, or move that result's "
            f"files away, whose names start with {stem_of(task.name)}."
        )


@dataclasses.dataclass(frozen=True)
class Job:
    """All that the data sets share. It is sent to each worker once."""

    FUNCTION: ClassVar[str] = "sample_many"  # a folder records which one filled it

    model: Callable[..., Any]
    seed: int
    sizes: Sizes
    goal: Goal
    sites: Any
    sfs_options: dict[str, Any]
    contents: Contents
    double_precision: bool  # which a worker would not know of

    def bound_to(self, data: Any) -> Callable[[], Any]:
        """The model with one data set."""
        if isinstance(data, Mapping):
            return bound(self.model, (), dict(data))
        return bound(self.model, data if type(data) is tuple else (data,), {})

    def columns(self, data: Any, reading: Reading, result: Any) -> dict[str, Any]:
        """Those beside the table's own."""
        found = modes(result, sites=self.sites).distinct
        return {name: x[0].item() for name, x in small_columns(found.locations, 1).items()}

    def _row(self, data: Any, reading: Reading, result: Any, seed: int) -> dict[str, Any]:
        evidence, found = log_evidence(result), modes(result, sites=self.sites).distinct
        codes = ", ".join(finding.code for finding in causes(diagnose(result, evidence=True)))
        own = evidence.value, evidence.se, len(found.weights), found.weights[0].item(), codes
        others = self.columns(data, reading, result).items()
        return dict(zip(COLUMNS, (*own, "", seed), strict=True)) | {
            name + "_" * (name in COLUMNS): value for name, value in others
        }

    def setup_for(self, model: Callable[..., Any]) -> Setup:
        """The arguments of its kernel."""
        return setup_of(model, **self.sfs_options)

    def _fit(self, task: Task) -> Done:
        setup = self.setup_for(self.bound_to(task.data))
        if task.probes:
            as_it_was_stored(setup, functools.partial(_refuse_another, task))
            return Done()
        session, seed = Session.of_sample(setup), seed_of(self.seed, task.name)
        if self.sites is not None:
            target = session.target
            known = dict.fromkeys([*target.constraining.output_shapes(), *target.sites.discrete])
            chosen_sites(known, self.sites, renaming(known))
        reading, result = finished_run(Chains(session, seed, self.sizes), self.goal, self.contents)
        try:
            # The user means to stop the whole catalogue, and no folder may keep such a result.
            if any(finding.code == "interrupted" for finding in diagnose(result)):
                raise KeyboardInterrupt
            row = self._row(task.data, reading, result, seed)
            return Done(row, result, _probes_of(reading.run) if task.is_saved else None)
        except Exception as error:  # the draws must not be lost over their summary
            return failure(error)._replace(result=result)

    def __call__(self, task: Task) -> Done:
        with (
            _ONE_AT_A_TIME,
            enable_x64(self.double_precision),
            warnings.catch_warnings(record=True) as caught,
        ):
            warnings.simplefilter("always", UserWarning)
            # The findings are in the row, and what libraries say of their future is not of a fit.
            for category in SFSWarning, DeprecationWarning, FutureWarning, ResourceWarning:
                warnings.simplefilter("ignore", category)
            forget_if_many()
            try:
                done = self._fit(task)
            except Exception as error:
                # A worker that lacks one of the script's globals is then sent the model by value.
                if isinstance(error, NameError) and is_answering_by_name():
                    raise
                done = failure(error)
        return done._replace(remarks=tuple({str(warning.message): 0 for warning in caught}))
