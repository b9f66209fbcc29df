"""A model and its data sets in, a catalogue out."""

import collections
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from os import PathLike
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from numpyro_sfs.checks.findings import SFSWarning
from numpyro_sfs.effort.drawing import Sizes, description_of
from numpyro_sfs.interaction.caller import warn_caller
from numpyro_sfs.interaction.precision import is_double
from numpyro_sfs.interaction.progress import someone_is_watching
from numpyro_sfs.kernel import setup_of
from numpyro_sfs.many.catalogue import Catalogue, summary_of
from numpyro_sfs.many.dispatch import as_they_come, check_start_method
from numpyro_sfs.many.folder import DamagedResultError, Folder, Record
from numpyro_sfs.many.job import Job, Task, failure
from numpyro_sfs.many.names import text_of
from numpyro_sfs.sampling import parted
from numpyro_sfs.stored.probes import Probe


def _names_in(data_sets: Any) -> list[Hashable]:
    is_sequence = isinstance(data_sets, Sequence | np.ndarray | jax.Array)
    if isinstance(data_sets, str) or not (is_sequence or isinstance(data_sets, Mapping)):
        raise TypeError(
            "`data_sets` is a mapping from names to data sets, or a sequence of them; got "
            f"{type(data_sets).__name__}. For a grouped data frame, pass `dict(iter(groups))`."
        )
    names: list[Hashable] = list(range(len(data_sets)) if is_sequence else data_sets)
    for text, times in collections.Counter(map(text_of, names)).most_common(1):
        if times > 1:
            raise ValueError(f"Two data sets have names that read {text}. Rename one.")
    return names


def job_of(
    kind: type[Job],
    model: Callable[..., Any],
    seed: int,
    sizes: tuple[Any, Any, Any],
    sites: Any,
    sfs_options: dict[str, Any] | None,
    **contents: Any,
) -> Job:
    """What is wrong for every data set is refused here, once. `sizes` are as the user gave them."""
    checked = Sizes.checked(*sizes)
    options, goal, asked = parted(sfs_options or {}, sizes[1], **contents)
    if "checkpoint" in options:
        raise TypeError("One `checkpoint` cannot serve many data sets. Pass `folder` instead.")
    # Only the few draws that are used of an earlier result need go to the workers.
    options |= {"start_from": setup_of(model, **options).start_from, "progress_bar": False}
    return kind(model, int(seed), checked, goal, sites, options, asked, is_double())


def _description(job: Job) -> dict[str, Any]:
    given = {"seed": job.seed, "sites": job.sites} | job.contents._asdict() | job.sizes._asdict()
    given |= {} if job.goal.is_plain else job.goal._asdict()
    given["coords"] = {name: list(map(str, x)) for name, x in (job.contents.coords or {}).items()}
    return description_of(job.setup_for(job.model), False, **given) | {"function": job.FUNCTION}


def run_all(job: Job, data_sets: Any, workers: Any, path: Any, progress_bar: bool) -> Catalogue:
    """Fit what the folder lacks, and raise one summary."""
    places = {name: place for place, name in enumerate(_names_in(data_sets))}
    check_start_method(workers)
    folder = None if path is None else Folder(path, _description(job))
    rows: dict[Hashable, dict[str, Any]] = {name: {} for name in places}
    results, remarks, damaged = dict[Hashable, Any](), dict[str, None](), list[Hashable]()

    def saved_probes(name: Hashable) -> list[Probe]:
        try:
            if folder is not None and (record := folder.record(name)):
                rows[name] = record.row
                return record.probes
        except DamagedResultError:
            damaged.append(name)
        return []

    def tasks() -> Iterator[Task]:
        for name in places:
            try:
                # A mapping may read each data set from a file only now.
                data, probes = data_sets[name], saved_probes(name)
            except Exception as error:
                rows[name] = failure(error).row or {}
                continue
            yield Task(name, data, probes, folder is not None, job.double_precision)

    shows = progress_bar and someone_is_watching()
    finished = as_they_come(job, tasks(), workers)
    for task, done in tqdm(finished, "SFS data sets", len(places), disable=not shows):
        row = rows[task.name] = done.row or rows[task.name]
        remarks |= dict.fromkeys(done.remarks[: not remarks])
        if done.row is None or done.result is not None:
            results[task.name] = done.result
        if folder is not None and done.probes:
            try:
                folder.save(Record(task.name, places[task.name], row, done.probes), done.result)
                results[task.name] = None
            except Exception as error:
                kept = f"Its result is in memory only, as saving it raised {error!r}"
                rows[task.name] = row | {"error": kept}
    catalogue = Catalogue(rows, results, folder)
    if summary := summary_of(catalogue.table, list(remarks), damaged):
        warn_caller("[catalogue] " + summary, SFSWarning)
    return catalogue


def sample_many(
    model: Callable[..., Any],
    data_sets: Mapping[Any, Any] | Sequence[Any],
    /,
    *,
    seed: int = 0,
    workers: Any = None,
    folder: str | PathLike | None = None,
    sites: str | Sequence[str] | None = None,
    num_warmup: int = 1000,
    num_samples: int | None = None,
    num_chains: int = 4,
    min_ess: float | None = None,
    max_effort: float | None = None,
    progress_bar: bool = True,
    log_likelihood: bool = False,
    extra_groups: Sequence[str] = (),
    coords: dict[str, Any] | None = None,
    dims: dict[str, list[str]] | None = None,
    sfs_options: dict[str, Any] | None = None,
) -> Catalogue:
    """Sample one model's posterior for each of many data sets.

    Each gets a search and checks of its own. One that fails does not stop the others. A single
    `SFSWarning` at the end says how many have warnings or failed.

    Args:
        model: A NumPyro model.
        data_sets: A mapping from names to data sets, or a sequence, whose names are 0, 1, and so
            on. A data set is a dictionary of the model's keyword arguments, a tuple of its
            positional ones, or else its only argument.
        seed: A data set's draws depend on this and on its name, and not on the others.
        workers: Who makes the fits, as for `black_box`. Processes must be spawned, not forked.
        folder: Save each result there as it comes, and keep none in memory. The same call again
            fits only what the folder lacks.
        sites: The table shows the modes of these sites alone, as `modes` does.
        num_warmup: As for `sample`.
        num_samples: As for `sample`.
        num_chains: As for `sample`.
        min_ess: As for `sample`, in each data set.
        max_effort: As for `sample`, in each data set.
        progress_bar: Count the finished data sets, in a terminal or a notebook.
        log_likelihood: As for `sample`, but off by default, since it is most of a result's size.
        extra_groups: As for `sample`.
        coords: As for `sample`.
        dims: As for `sample`.
        sfs_options: As for `sample`.
    """
    sizes, goal = (
        (num_warmup, num_samples, num_chains),
        {"min_ess": min_ess, "max_effort": max_effort},
    )
    sfs_options = (sfs_options or {}) | {name: x for name, x in goal.items() if x is not None}
    asked = {"log_likelihood": log_likelihood, "extra_groups": extra_groups}
    job = job_of(Job, model, seed, sizes, sites, sfs_options, coords=coords, dims=dims, **asked)
    return run_all(job, data_sets, workers, folder, progress_bar)
