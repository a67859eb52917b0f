"""What lets a newcomer find their way."""

import ast
import graphlib
import pydoc
import re

import pytest

import napari_ddm as ddm
from napari_ddm.methods.registry import METHODS
from napari_ddm.models.catalogue import MODELS
from tests.helpers import ROOT

SOURCES = [*ROOT.glob("napari_ddm/**/*.py"), *ROOT.glob("src_kernels/**/*.py")]
MODULES = {path: ast.parse(path.read_bytes()) for path in SOURCES}
CLASSES = [n for tree in MODULES.values() for n in ast.walk(tree) if isinstance(n, ast.ClassDef)]


def test_every_module_and_class_has_a_docstring():
    assert not [path for path, tree in MODULES.items() if not ast.get_docstring(tree)]
    assert not [each.name for each in CLASSES if not ast.get_docstring(each)]


@pytest.mark.parametrize("kind", [*MODELS.values(), *METHODS.values(), ddm.Result])
def test_help_shows_none_of_the_solvers_hooks(kind):
    text = pydoc.render_doc(kind, renderer=pydoc.plaintext)
    assert not re.findall(r"^ \|  (_[a-z]\w*)", text, re.MULTILINE)


def test_the_architecture_page_names_files_and_functions_that_exist():
    page = (ROOT / "docs/contributing/architecture.md").read_text("utf-8")
    steps = re.findall(r"^\d+\. `([\w/.]+\.py)`, `([\w.]+)`", page, re.MULTILINE)
    assert len(steps) > 8
    for file, name in steps:
        [path] = (each for each in SOURCES if each.as_posix().endswith(f"/{file}"))
        assert set(name.split(".")) <= {getattr(n, "name", "") for n in ast.walk(MODULES[path])}


def test_no_module_imports_itself_by_way_of_others():
    """The contract in pyproject.toml looks at siblings, and so misses a package's own module."""
    grimp = pytest.importorskip("grimp")
    graph = grimp.build_graph("napari_ddm", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(graph.modules)
