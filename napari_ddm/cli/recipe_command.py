"""The command `run`: a recipe on many files."""

import argparse
from dataclasses import replace

from napari_ddm.backends.cluster.job_record import JobMonitor
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.cli.messages import BAD_INPUT, DONE, Voice
from napari_ddm.recipes.folder_run import FileRow, FolderRun
from napari_ddm.recipes.recipe_text import read_recipe


def run_recipe(flags: argparse.Namespace, voice: Voice, job: JobMonitor | None) -> int:
    recipe = read_recipe(flags.recipe)
    holds = recipe.holds if flags.hold is None else flags.hold
    recipe = replace(recipe, holds=holds, format=flags.format or recipe.format)
    run = FolderRun(recipe, flags.inputs, flags.output, overwrite=flags.overwrite)
    monitor = job or RunMonitor()
    if job:
        job.record.is_checked = True
    elif not flags.quiet:
        monitor.on_report = lambda: voice.say(monitor.activity)

    def ended(row: FileRow) -> None:
        for warning in dict.fromkeys(row.warnings):
            voice.say(f"warning: {row.title}: {warning}")
        if row.state == "failed":
            voice.say(f"error: {row.title}: {row.detail}")
        else:
            voice.write(
                f"{row.title}: {'done' if row.state == 'done' else 'finished before, skipped'}"
            )

    run.run({name: vars(flags)[name] for name in ("backend", "workers", "memory")}, monitor, ended)
    for path in run.written:
        voice.write(str(path))
    return BAD_INPUT if any(row.state == "failed" for row in run.rows) else DONE
