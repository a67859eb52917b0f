import ast
import subprocess
import sys
import tomllib
import zipfile
from importlib.metadata import packages_distributions

import numpy as np
import pytest
from npe2 import PluginManifest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import napari_ddm as ddm
from napari_ddm.models.catalogue import MODELS
from scripts import manifest
from tests.helpers import ROOT, run_python


def test_the_manifest_is_valid_and_its_samples_load():
    installed = PluginManifest.from_distribution("napari-ddm")
    installed.validate_imports()
    contributions = installed.contributions
    items = (item for items in contributions.menus.values() for item in items)
    in_menus = {item.command for item in items if hasattr(item, "command")}
    assert in_menus == {widget.command for widget in contributions.widgets}
    for sample in contributions.sample_data:
        [command] = (each for each in contributions.commands if each.id == sample.command)
        module, name = command.python_name.split(":")
        image = getattr(sys.modules[module], name)()[0][0]
        assert np.isfinite(image).all()
        assert image.std() > 0


def test_the_manifest_is_up_to_date():
    assert manifest.PATH.read_text("utf-8") == manifest.manifest(), "run `make manifest`"


def test_public_names():
    models = {model.__name__ for model in MODELS.values()}
    # At least these, so that a new model needs no edit here. All other names are fixed.
    assert models >= {
        *("ChanVese", "Deconvolution", "HessianL1", "HessianL2", "Inpainting", "Poisson"),
        *("HotPixels", "Objects", "ROF", "TVL1"),
    }
    assert set(ddm.__all__) - models == {
        *("Result", "iterate", "mask_from", "methods", "open_image", "psf", "solve", "stream"),
        *("save", "submit", "attach", "measure"),
    }
    assert ddm.psf.__all__ == [
        "confocal",
        "fitted",
        "for_image",
        "gaussian",
        "measured",
        "widefield",
    ]
    assert ddm.methods.__all__ == [
        *("Overlap", "AugmentedLagrangian", "InterfaceMultipliers"),
        *("Schur", "Tearing", "Stitching", "Schwarz"),
    ]


@pytest.mark.slow
def test_importing_and_solving_need_no_gui_and_no_ray():
    script = """
        import sys, napari_ddm as ddm
        assert "numba" not in sys.modules
        import numpy as np
        ddm.solve(np.eye(9), ddm.ROF())
        print(sorted({"napari", "qtpy", "magicgui", "ray", "dask"} & set(sys.modules)))
    """
    assert run_python(script).stdout == "[]\n"


def test_all_that_the_package_and_the_demo_import_is_declared_with_a_lower_bound():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    declared = {each.name for each in map(Requirement, project["dependencies"]) if each.specifier}
    sources = [*ROOT.glob("napari_ddm/**/*.py"), *ROOT.glob("src_kernels/**/*.py")]
    modules = set()
    for path in [*sources, ROOT / "examples/demo.py"]:
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                modules |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                modules.add(node.module)
    packages = {module.partition(".")[0] for module in modules} - sys.stdlib_module_names
    packages -= {"napari_ddm", "ddm_kernels", "ray"}  # Ray is an extra
    packages -= {"bioio", "bioio_base"}  # used only if the user has installed them
    extras = project["optional-dependencies"]
    optional = map(Requirement, extras["formats"] + extras["remote"])
    declared |= {each.name for each in optional if each.specifier}
    provided = packages_distributions()
    assert {canonicalize_name(provided[name][0]) for name in packages} == declared


def test_the_wheel_holds_both_packages_and_the_manifest(tmp_path):
    command = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    names = set(zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist())
    assert {"napari_ddm/napari.yaml", "napari_ddm/__init__.pyi", "ddm_kernels/sweep.py"} <= names
