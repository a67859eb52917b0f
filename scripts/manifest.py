"""Writes napari_ddm/napari.yaml from the registered models and samples: `make manifest`."""

from pathlib import Path

import yaml

from napari_ddm.io.readers.formats import FORMATS, PLAIN
from napari_ddm.models.catalogue import MODELS

PATH = Path(__file__).parents[1] / "napari_ddm/napari.yaml"
# After Denoise, the models that are a task by themselves. The others follow them.
TASKS = "deconvolution", "hot-pixels", "background", "inpainting", "objects"
# The functions of napari_ddm/gui/samples.py, and their titles.
SAMPLES = {
    "noisy_cells": "Noisy cells in 3D (to denoise)",
    "noisy_camera": "Noisy camera (for ROF)",
    "noisy_filaments": "Noisy filaments (for Hessian)",
    "dim_spots": "Dim spots (few photons)",
    "blurred_filaments": "Blurred filaments in 3D (to deconvolve)",
    "speckled_nuclei": "Speckled nuclei (to despeckle)",
    "scratched_nuclei": "Scratched nuclei (to fill in)",
    "noisy_nuclei": "Noisy nuclei (to segment)",
}


def manifest() -> str:
    commands, widgets, samples = [], [], []
    menus: dict[str, list[dict[str, str]]] = {}

    def command(name: str, title: str, function: str) -> dict[str, str]:
        identity = f"napari-ddm.{name.replace('-', '_')}"
        commands.append(
            {"id": identity, "title": title, "python_name": f"napari_ddm.gui.{function}"}
        )
        return {"command": identity}

    def widget(name: str, title: str, function: str, menu: str) -> None:
        widgets.append((entry := command(name, title, function)) | {"display_name": title})
        menus.setdefault(menu, []).append(entry)

    for kind in ("filter", "segment", "measure"):
        menus[f"napari/layers/{kind}"] = [{"command": "napari-ddm.workflow"}]
    workflow = command("workflow", "Workflow", "workflow.dock:WorkflowWidget")
    widgets.append(workflow | {"display_name": "Workflow"})
    widget("denoise", "Denoise", "widgets:HessianL2Widget", "single_filter")
    for name in (*TASKS, *(name for name in MODELS if name not in TASKS)):
        model = MODELS[name]
        kind = "segment" if model._result_kind.labels else "filter"
        widget(name, model.title, f"widgets:{model.__name__}Widget", f"single_{kind}")
        if name == TASKS[-1]:
            widget(
                "measure",
                "Measure objects",
                "measure_widget:MeasureWidget",
                "napari/layers/measure",
            )
            widget(
                "folder", "Apply to folder", "folder_widget:FolderWidget", "napari/layers/filter"
            )
    submenus = [{"id": f"single_{kind}", "label": "Single steps"} for kind in ("filter", "segment")]
    for kind in ("filter", "segment"):
        menus[f"napari/layers/{kind}"].append({"submenu": f"single_{kind}"})
    for key, title in SAMPLES.items():
        entry = command(key, title, f"samples:{key}")
        samples.append(entry | {"key": key, "display_name": title})
    reader = command("read", "Open lazily, with axes and calibration", "reader:reader_for")
    # napari's own reader does as well with files that state nothing.
    endings = (word for kind in FORMATS if kind not in PLAIN for word in kind.endings.split())
    patterns = [f"*.{word}" for word in dict.fromkeys(endings)]
    reader_options = {"accepts_directories": True, "filename_patterns": patterns}
    writers = [
        command(f"write_{kind}", f"Save {kind} with calibration", f"writer:write_{kind}")
        | {"layer_types": [layers], "filename_extensions": [".tif", ".ome.tif", ".ome.zarr"]}
        | {"display_name": f"{kind} with calibration"}
        for kind, layers in (("images", "image+"), ("labels", "labels"))
    ]
    contents = {
        "name": "napari-ddm",
        "display_name": "Restore and Count",
        "categories": ["Image Processing", "IO", "Measurement", "Segmentation"],
        "contributions": {
            "commands": commands,
            "readers": [reader | reader_options],
            "writers": writers,
            "widgets": widgets,
            "menus": menus,
            "submenus": submenus,
            "sample_data": samples,
        },
    }
    return "# Written by `make manifest`.\n" + yaml.safe_dump(contents, sort_keys=False)


if __name__ == "__main__":
    PATH.write_text(manifest(), "utf-8")
