"""The public functions `submit` and `attach`: runs that go on without their client."""

import contextlib
import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.backends.ray.job_client import JobClient
from napari_ddm.io.metadata import Metadata
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.readers.opening import open_image
from napari_ddm.io.remote.addresses import full_name, located
from napari_ddm.io.remote.sharing import Probe, writing_probe
from napari_ddm.models.operation import Operation
from napari_ddm.solver.request.options import make_request
from napari_ddm.solver.result import Result
from napari_ddm.workflows.batch import Batch, recipe_batch
from napari_ddm.workflows.inputs import Input
from napari_ddm.workflows.job_body import JobBody, JobOutcome
from napari_ddm.workflows.recipe import Recipe
from napari_ddm.workflows.step import Placement, Step


class Job:
    """A run on a cluster, from file to file. It goes on whatever becomes of this program.

    Attributes
    ----------
    id : str
        What `attach` takes.
    status : str
        ``"waiting"`` for workers, ``"running"``, ``"done"``, ``"failed"`` or ``"cancelled"``.

    See Also
    --------
    submit, attach
    """

    def __init__(self, client: JobClient, monitor: RunMonitor, job_id: str) -> None:
        self._client, self._monitor, self.id = client, monitor, job_id

    @property
    def status(self) -> str:
        return self._client.record(self.id).status

    def result(self) -> Result:
        """Wait for the end, and return what `solve` would, or raise what it would.

        The result's `image` reads the output, so for that this computer has to see the file.
        """
        for record in self._client.follow(self.id):
            for warning in record.notices:
                self._monitor.warn(warning)
        outcome = self._client.outcome(self.id)
        if not isinstance(outcome, JobOutcome):
            raise ValueError(
                f"The job {self.id} left no single result. Use: napari-ddm follow {self.id}"
            )
        return outcome.restored(self.id)

    def cancel(self) -> None:
        """Stop the job soon. Its checkpoint stays, so submitting it again resumes it."""
        self._client.cancel(self.id)

    def __repr__(self) -> str:
        return f"<job {self.id}>"


def submit(
    image: Any, model: Operation, *, backend: str, out: str | os.PathLike[str], **options: Any
) -> Job:
    """Start a run from file to file on a cluster, and return once its options are checked.

    Parameters
    ----------
    image : opened image, str or path
        What `open_image` returned, if the cluster's head sees the same file and the folder of
        `out`. Or a path or address, which is opened there: this computer then need see neither.
    model : model
    backend : str
        The cluster's address, or ``"ray"`` for a connection that you have made.
    out : str or path
        The output, as for `solve`.
    **options
        The others of `solve`.

    Returns
    -------
    job
        With `id`, `status`, `result()` and `cancel()`.

    Examples
    --------
    >>> import napari_ddm as ddm
    >>> job = ddm.submit("/data/a.nd2", ddm.ROF(), backend=address, out="/data/clean.ome.zarr")
    >>> job.result().converged
    True

    See Also
    --------
    attach, solve
    """
    client = JobClient(backend, monitor := RunMonitor())
    step, rest = Step.from_python(model, options)
    overwrite, _ = rest.pop("overwrite", False), rest.pop("progress", None)
    if unknown := rest.keys() - Placement._fields:
        raise TypeError(f"submit() got an unexpected keyword argument {min(unknown)!r}")
    with contextlib.ExitStack() as stack:
        probes: list[tuple[str, Probe]] = []
        if isinstance(image, str | os.PathLike):
            image, out = for_the_cluster(image), for_the_cluster(out)
            name = image
        else:
            request = make_request(image, model, out=out, **options)
            if not (file := request.source.file):
                raise TypeError("A job reads a file. Give its path, or what open_image returns.")
            assert request.output
            name, out = str(file.path), str(request.output.path)
            bare = OpenedImage(file.path, [file], Metadata.unknown(len(file.shape)))
            image = replace(request.source.opened or bare)  # without dask's copy
            files = (each.file for each in request.sources if each.file)
            probes = [(str(each.path), probe) for each in files for probe in each.probes()]
            probes.append((out, stack.enter_context(writing_probe(request.output.path))))
        if probes and os.name == "nt":
            raise ValueError("On Windows, give the image by its path on the cluster.")
        make_batch = partial(_batch_of_one, step, image, out, overwrite)
        body = JobBody(make_batch, Placement(**rest), probes)
        job_id = client.submit(f"{type(model).__name__} of {name}", out, body)
    if not client.record(job_id).is_checked:
        client.outcome(job_id)  # which raises its error
    return Job(client, monitor, job_id)


def _batch_of_one(step: Step, image: str | OpenedImage, out: str, overwrite: bool) -> Batch:
    """Build the one-image batch of a call to `submit`. This runs on the cluster."""
    opened, target = open_image(image) if isinstance(image, str) else image, located(out)
    return Batch(Recipe((step,)), (Input(opened, str(opened._path), target),), target, overwrite)


def recipe_job(
    recipe: Recipe, images: str, results: str, series: int | None = None, **options: bool
) -> JobBody:
    """The job that runs a recipe on a file or a folder. `options` are those of `recipe_batch`."""
    recipe = replace(recipe, steps=tuple(s.with_files(for_the_cluster) for s in recipe.steps))
    paths = for_the_cluster(images), for_the_cluster(results)
    return JobBody(partial(_batch_of_recipe, recipe, *paths, series, options), Placement())


def _batch_of_recipe(
    recipe: Recipe, images: str, results: str, series: int | None, options: dict[str, bool]
) -> Batch:
    """Build the batch of a `recipe_job`. This runs on the cluster."""
    for name in (images, *recipe.files):
        if isinstance(path := located(name), Path) and not path.exists():
            raise ValueError(
                f"The cluster does not see {name!r}. Keep it on storage that the cluster and this "
                "computer both reach by that path."
            )
    batch = recipe_batch(recipe, [images], results, **options)
    return replace(batch, series=None if series is None else str(series))


def attach(job_id: str, backend: str) -> Job:
    """The job that `submit` started, from any program on any computer.

    Parameters
    ----------
    job_id : str
        The job's `id`. ``napari-ddm jobs`` lists them.
    backend : str
        The cluster's address, or ``"ray"`` for a connection that you have made.

    Returns
    -------
    job

    Examples
    --------
    >>> import napari_ddm as ddm
    >>> job = ddm.submit("/data/a.nd2", ddm.ROF(), backend=address, out="/data/other.ome.zarr")
    >>> ddm.attach(job.id, address).result().converged
    True

    See Also
    --------
    submit
    """
    if not isinstance(job_id, str):
        raise TypeError(f"job_id must be a job's id, not {job_id!r}.")
    client = JobClient(backend, monitor := RunMonitor())
    return Job(client, monitor, client.record(job_id.strip()).id)


def for_the_cluster(name: str | os.PathLike[str]) -> str:
    """A file's path for a cluster job: made absolute, but with no drive put before a leading /."""
    return text if (text := os.fspath(name)).startswith("/") else full_name(text)
