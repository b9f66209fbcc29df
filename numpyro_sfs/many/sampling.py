"""A model and its data sets in, a catalogue out."""

import collections
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from os import PathLike
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from numpyro_sfs.checks.findings import SFSWarning
from numpyro_sfs.interaction.caller import warn_caller
from numpyro_sfs.interaction.precision import is_double
from numpyro_sfs.interaction.progress import someone_is_watching
from numpyro_sfs.interaction.validation import count
from numpyro_sfs.many.catalogue import Catalogue, summary_of
from numpyro_sfs.many.dispatch import as_they_come, check_start_method
from numpyro_sfs.many.folder import Folder
from numpyro_sfs.many.job import Job, Task, failure
from numpyro_sfs.many.names import text_of
from numpyro_sfs.results.inference_data import check_groups
from numpyro_sfs.sampling import make_kernel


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
    sizes: dict[str, int],
    sites: Any,
    sfs_options: dict[str, Any] | None,
    **container_options: Any,
) -> Job:
    """What is wrong for every data set is refused here, once."""
    options = dict(sfs_options or {})
    if "checkpoint" in options:
        raise TypeError("One `checkpoint` cannot serve many data sets. Pass `folder` instead.")
    sizes = {
        name: 0 if (name, x) == ("num_warmup", 0) else count(name, x) for name, x in sizes.items()
    }
    check_groups(container_options.get("extra_groups", ()))
    # Only the few draws that are used of an earlier result need go to the workers.
    options |= {"start_from": make_kernel(model, False, options).earlier, "progress_bar": False}
    return kind(model, int(seed), sizes, sites, options, container_options, is_double())


def _settings_of(job: Job) -> dict[str, Any]:
    kernel = make_kernel(job.model, False, job.sfs_options)
    given = {"seed": job.seed, "sites": job.sites, "start_from": None} | job.container_options
    given["coords"] = {name: list(map(str, x)) for name, x in (given.get("coords") or {}).items()}
    return kernel.description(False, **given, **job.sizes) | {"function": job.FUNCTION}


def run_all(job: Job, data_sets: Any, workers: Any, path: Any, progress_bar: bool) -> Catalogue:
    """Fit what the folder lacks, and raise one summary."""
    places = {name: place for place, name in enumerate(_names_in(data_sets))}
    check_start_method(workers)
    folder = None if path is None else Folder(path, _settings_of(job))
    rows: dict[Hashable, dict[str, Any]] = {name: {} for name in places}
    results, remarks = dict[Hashable, Any](), dict[str, None]()

    def tasks() -> Iterator[Task]:
        for name in places:
            record = (folder and folder.record(name)) or {"row": {}, "probe": None}
            try:
                # A mapping may read each data set from a file only now.
                rows[name], data = record["row"], data_sets[name]
            except Exception as error:
                rows[name] = failure(error).row or {}
                continue
            yield Task(name, data, record["probe"], job.double_precision)

    shows = progress_bar and someone_is_watching()
    finished = as_they_come(job, tasks(), workers)
    for task, done in tqdm(finished, "SFS data sets", len(places), disable=not shows):
        rows[task.name] = done.row or rows[task.name]
        remarks |= dict.fromkeys(done.remarks[: not remarks])
        if done.row is None or done.result is not None:
            results[task.name] = done.result
        if folder is not None and done.probe is not None:
            try:
                folder.save(task.name, places[task.name], done.result, rows[task.name], done.probe)
                results[task.name] = None
            except Exception as error:
                kept = f"Its result is in memory only, as saving it raised {error!r}"
                rows[task.name] = rows[task.name] | {"error": kept}
    catalogue = Catalogue(rows, results, folder)
    if summary := summary_of(catalogue.table, list(remarks)):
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
    num_samples: int = 1000,
    num_chains: int = 4,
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
        progress_bar: Count the finished data sets, in a terminal or a notebook.
        log_likelihood: As for `sample`, but off by default, since it is most of a result's size.
        extra_groups: As for `sample`.
        coords: As for `sample`.
        dims: As for `sample`.
        sfs_options: As for `sample`.
    """
    sizes = {"num_warmup": num_warmup, "num_samples": num_samples, "num_chains": num_chains}
    asked = {"log_likelihood": log_likelihood, "extra_groups": extra_groups}
    job = job_of(Job, model, seed, sizes, sites, sfs_options, coords=coords, dims=dims, **asked)
    return run_all(job, data_sets, workers, folder, progress_bar)
