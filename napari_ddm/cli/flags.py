"""The command line's flags. Those of a model are made from its own description."""

import argparse
import dataclasses
import re
from collections.abc import Callable, Sequence
from typing import Any

from napari_ddm.io.writers.output import TYPES
from napari_ddm.methods.registry import METHODS
from napari_ddm.models.catalogue import MODELS
from napari_ddm.models.operation import Description, Operation, choices_of
from napari_ddm.psf.optics import DIRECTIONS, OPTICS, Spelling
from napari_ddm.typed import numbers_in
from napari_ddm.workflows.batch import Batch, command_batch, recipe_batch
from napari_ddm.workflows.recipe import FORMATS, Recipe
from napari_ddm.workflows.recipe_text import read_recipe
from napari_ddm.workflows.step import (
    OF_ONE_IMAGE,
    PROJECTIONS,
    PSF_KINDS,
    Placement,
    Step,
    changed,
    names_in,
)

_OUTPUT_TYPES = (*TYPES, "same")
_RUN = "Run a recipe on many files. Those that are finished are skipped"
_MEASURE = "Measure any labels, such as Cellpose's, and write their table"
_SLURM = "Write a batch script for the command after --, which runs on all the job's nodes"
_JOB_COMMANDS = {
    "jobs": "List a cluster's jobs",
    "follow": "Print a job's progress until it ends, and exit as it does",
    "cancel": "Stop a job. Its checkpoint stays",
}
_EXIT_CODES = (
    "Exit codes: 0 done; 1 a run failed; 2 bad usage or input; 3 written, but short of the "
    "tolerance; 130 or 143 interrupted. Repeat an interrupted command to resume it."
)


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "napari-ddm",
        description="Denoise, deconvolve, inpaint or segment images of any size, file to file.",
        epilog=f"See napari-ddm MODEL --help. {_EXIT_CODES}",
        allow_abbrev=False,
    )
    parser.set_defaults(detach=False)
    choices = parser.add_subparsers(dest="name", metavar="MODEL", required=True)
    models = {}
    for name, model in MODELS.items():
        summary = " ".join([(model.__doc__ or "").partition("\n")[0], model._advice]).strip()
        models[name] = choices.add_parser(
            name, help=model.title, description=summary, epilog=_EXIT_CODES, allow_abbrev=False
        )
        _add_flags(models[name], model)
    models["run"] = choices.add_parser("run", help=_RUN, description=_RUN, allow_abbrev=False)
    _add_recipe_flags(models["run"])
    measure = choices.add_parser("measure", help=_MEASURE, description=_MEASURE, allow_abbrev=False)
    _add_measure_flags(models.setdefault("measure", measure))
    for name, words in _JOB_COMMANDS.items():
        add = choices.add_parser(name, help=words, description=words).add_argument
        if name != "jobs":
            add("job", metavar="ID", help="As --detach printed it.")
        add("--backend", required=True, metavar="ADDRESS", help="Such as ray://head:10001.")
    slurm = choices.add_parser("slurm", help=_SLURM, description=_SLURM, allow_abbrev=False)
    _add_slurm_flags(slurm)
    if list(arguments[:1]) == ["slurm"]:
        end = arguments.index("--") if "--" in arguments else len(arguments)
        known = {"name": "slurm", "detach": False, "backend": "threads"}
        return slurm.parse_args(
            arguments[1:end], argparse.Namespace(**known, command=list(arguments[end + 1 :]))
        )
    # ROF, HessianL2 and so on are understood too.
    spellings = {name.replace("-", ""): name for name in models}
    if name := spellings.get(re.sub("[-_]", "", "".join(arguments[:1]).lower()), ""):
        return models[name].parse_intermixed_args(
            arguments[1:], argparse.Namespace(name=name, detach=False)
        )
    return parser.parse_args(arguments)


def step_of(flags: argparse.Namespace) -> Step:
    """Build the processing `Step` from the parsed arguments of a model's subcommand."""
    kind, given = MODELS[flags.name], vars(flags)
    own = {name: given[name] for name in OF_ONE_IMAGE if given.get(name) is not None}
    return Step(kind, changed(kind, given) | own, Spelling.COMMAND)


def batch_of(flags: argparse.Namespace) -> Batch:
    """Build the `Batch` of files from the parsed arguments of a model's subcommand, or of `run`."""
    if flags.name != "run":
        options = {name: vars(flags)[name] for name in ("overwrite", "series", "skip_existing")}
        recipe = Recipe((step_of(flags),), format=flags.format, level=flags.level)
        return command_batch(recipe, flags.inputs, flags.output, **options)
    recipe = read_recipe(flags.recipe)
    holds = recipe.holds if flags.hold is None else flags.hold
    recipe = dataclasses.replace(recipe, holds=holds, format=flags.format or recipe.format)
    options = {"overwrite": flags.overwrite, "subfolders": flags.subfolders}
    return recipe_batch(recipe, flags.inputs, flags.output, **options)


def placement_of(flags: argparse.Namespace) -> Placement:
    return Placement(flags.backend, flags.workers, flags.memory)


def numbers(text: str) -> tuple[float, ...]:
    try:
        return tuple(float(word) for word in re.split(r"\s*,\s*|\s+", text.strip()))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no number, or list such as 10,20") from None


def _refractive_index(text: str) -> float:
    try:
        [index] = numbers_in(text, "index")
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return index


def _one_or_more(text: str) -> float | tuple[float, ...]:
    values = numbers(text)
    return values if len(values) > 1 else values[0]


def _class_means(text: str) -> Any:
    values = numbers(text)
    if len(values) < 4 or len(values) % 2:
        return values
    return tuple(zip(values[::2], values[1::2], strict=True))


def _tile_edges(text: str) -> int | tuple[int, ...]:
    if not all(value.is_integer() for value in numbers(text)):
        raise argparse.ArgumentTypeError(f"{text!r} must be in whole pixels")
    edges = tuple(map(int, numbers(text)))
    return edges if len(edges) > 1 else edges[0]


def _number_or_auto(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor auto") from None


def _region(text: str) -> tuple[slice, ...]:
    parts = [re.fullmatch(r"\s*(\d*):(\d*)\s*", part) for part in text.split(",")]
    if not all(parts):
        raise argparse.ArgumentTypeError(f"{text!r} is no region such as 0:1,:,100:400")
    return tuple(slice(*(int(n) if n else None for n in part.groups())) for part in parts if part)


def _add_flags(parser: argparse.ArgumentParser, model: type[Operation]) -> None:
    parser.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="An image's file, or a folder of its planes."
    )
    parser.add_argument(
        "output", metavar="OUTPUT", help="Ending in .tif, .ome.tif or .ome.zarr; or a folder."
    )
    own = parser.add_argument_group("the model")
    for field in model._described_fields():
        _add_field(own, field)

    add = parser.add_argument_group("the files").add_argument
    add("--series", metavar="N", help="Only this one, by number from 0 or by name. Default: all.")
    add("--axes", help="Such as TZCYX, if the file is wrong or silent.")
    add("--spacing", type=numbers, metavar="Z,Y,X", help="The voxel size in µm, likewise.")
    add("--in-pixels", action="store_true", help="Solve as if the file had no voxel size.")
    add("--region", type=_region, metavar="A:B,...", help="Solve only this part of each axis.")
    add("--channels", type=names_in, metavar="A,B", help="Only these, by name or number from 1.")
    add("--level", type=int, metavar="N", help="Of the file's pyramid. Default: 0, the finest.")
    add("--projection", choices=PROJECTIONS, help="Project the stack along z first.")
    add("--overwrite", action="store_true", help="Replace an output, once the new one is whole.")
    add("--skip-existing", action="store_true", help="Leave out inputs whose output exists.")
    add("--format", choices=FORMATS, default="ome.zarr", help="In a folder.")
    if model._result_kind.numbered:
        add(
            "--rois", action="store_true", help="Write the outlines for Fiji too, as NAME-rois.zip."
        )
    elif model._result_kind.labels:
        add("--invert", action="store_true", help="Give label 1 to the darker class.")
    else:
        add(
            "--dtype",
            choices=_OUTPUT_TYPES,
            metavar="TYPE",
            help=f"Of the output: {', '.join(_OUTPUT_TYPES)}. Whole numbers are rounded and "
            "clipped, and rescaled only by --scale. Default: that of the arithmetic.",
        )
        add(
            "--scale",
            type=_number_or_auto,
            metavar="N",
            help="Multiply by this before saving whole numbers; or auto, for a factor that fits "
            "the type, which is then uint16 unless given. All files of a run get the same factor.",
        )

    add = parser.add_argument_group("the run").add_argument
    add(
        "--time-step",
        type=_number_or_auto,
        metavar="N",
        help="Smooth a movie of planes or stacks along time too, as if its frames were this many "
        "pixels apart; or auto, for only as much as helps. Default: frames stay separate.",
    )
    add("--tol", type=float, default=1e-3, help="The relative gap to stop at. Default: 0.001.")
    add("--max-iter", type=int, metavar="N", help="Stop after this many steps.")
    add("--precision", choices=("float32", "float64"), help="Of the arithmetic. Default: float32.")
    add("--tile", type=_tile_edges, metavar="N", help="A subdomain's edge. Default: planned.")
    add("--method", choices=METHODS, default="overlap", metavar="NAME", help="Default: overlap.")
    _add_placement(add)


def _add_recipe_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("recipe", metavar="RECIPE", help="As Save recipe wrote it.")
    add("inputs", nargs="+", metavar="INPUT", help="An image's file, or a folder of images.")
    add("output", metavar="OUTPUT", help="The folder for the results.")
    hold = "Use the first file's automatic values for all. Default: as the recipe says."
    add("--hold", action=argparse.BooleanOptionalAction, help=hold)
    add("--format", choices=FORMATS, help="Default: as the recipe says.")
    add("--overwrite", action="store_true", help="Replace what is not this recipe's result.")
    add("--subfolders", action="store_true", help="Enter them, and keep their structure.")
    _add_placement(add)


def _add_measure_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("labels", metavar="LABELS", help="A file in which each object's pixels have its number.")
    add("image", metavar="IMAGE", nargs="?", help="The image to measure in, with all its channels.")
    add("--out", metavar="TABLE", help="Ending in .csv. Default: LABELS-measured.csv.")
    add("--background", action="store_true", help="Add values less the local background.")
    add("--ring", type=float, metavar="WIDTH", help="Add a ring: in µm, or pixels if uncalibrated.")
    parents = "Labels of the objects' parents. TABLE-parents.csv then has a count for each."
    add("--within", metavar="FILE", help=parents)
    add("--rois", action="store_true", help="Write the outlines for Fiji too, as TABLE-rois.zip.")
    add("--series", metavar="N", help="Of files with several: a number from 0, or a name.")
    add("--axes", help="Such as TZCYX, if the files are wrong or silent.")
    add("--spacing", type=numbers, metavar="Z,Y,X", help="The voxel size in µm, likewise.")
    add("--overwrite", action="store_true", help="Replace tables that exist.")
    _add_placement(add, detach=False)


def _add_slurm_flags(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s SCRIPT --cores N --memory SIZE --time LIMIT [options] -- COMMAND ..."
    add = parser.add_argument
    add("script", metavar="SCRIPT", help="The file to write, such as job.sh.")
    add("--nodes", type=int, default=1, metavar="N", help="Default: 1, which needs no Ray.")
    add("--cores", type=int, required=True, metavar="N", help="On each node.")
    add("--memory", required=True, metavar="SIZE", help="Such as 64GB, on each node.")
    add("--time", required=True, metavar="LIMIT", help="In minutes, or such as 2:00:00.")
    more = "One more of sbatch's options, as in --sbatch=--partition=cpu. It may be repeated."
    add("--sbatch", action="append", default=[], metavar="OPTION", help=more)
    add("--submit", action="store_true", help="Submit it too, and print the job's number.")


def _add_placement(add: Callable[..., object], *, detach: bool = True) -> None:
    add("--memory", metavar="SIZE", help="Such as 4GB, on each computer. Default: what is free.")
    add("--backend", default="threads", help="threads (default), ray, or a cluster's address.")
    if detach:
        add(
            "--detach", action="store_true", help="Leave it to the cluster, and print the job's id."
        )
    add("--workers", type=int, metavar="N", help="Default: one for each free core.")
    add("--quiet", action="store_true", help="Show no progress.")


def _add_field(group: Any, field: dataclasses.Field[Any]) -> None:
    description: Description = field.metadata["description"]
    words = description.help.replace("Leave it empty", "Leave it out").replace("%", "%%")
    options: dict[str, Any] = {"help": words, "default": argparse.SUPPRESS}
    if description.kind == "psf":
        _add_psf(group, words)
        return
    if description.kind == "mask":
        options |= {"metavar": "FILE", "help": "Not 0 where pixels are missing, as NaN are too."}
    elif description.kind == "numbers":
        parse_list = _one_or_more if description.per_channel else _class_means
        options |= {"type": parse_list, "metavar": "N,..."}
    elif description.kind == "number":
        options |= {"type": float, "metavar": "N"}
    elif field.type is bool:
        options["action"] = argparse.BooleanOptionalAction
    else:
        options["choices"] = choices_of(field)
    if field.default is not None:
        options["help"] += f" Default: {field.default}."
    group.add_argument(f"--{field.name.replace('_', '-')}", **options)


def _add_psf(group: Any, words: str) -> None:
    either = group.add_mutually_exclusive_group()
    kinds = f"{', '.join(PSF_KINDS)}, or a file to be used as it is"
    stated = "Whatever the input states of its optics need not be given."
    either.add_argument("--psf", metavar="KIND", help=f"{words} One of: {kinds}. {stated}")
    either.add_argument("--beads", metavar="FILE", help="An image of beads, to distil a PSF from.")
    add = group.add_argument
    for setting in OPTICS:
        one = _refractive_index if setting.unit == "index" else float
        kind, metavar = (numbers, "NM,...") if setting.unit == "nm" else (one, "N")
        add(f"--{setting.flag}", type=kind, metavar=metavar, help=setting.help)
    add("--fwhm", type=numbers, metavar="Z,Y,X", help="Gaussian: in µm, or pixels if uncalibrated.")
    add("--fit-psf", action="store_true", help="Fit a widefield PSF to the stack itself.")
    add("--direction", choices=DIRECTIONS, help="In which the stack's planes follow each other.")
