"""The rules that keep the package in shape."""

import ast
import re

import pymark as pm
from pymark.families import FAMILIES
from tests.reference import ROOT

STAGES = [
    "errors",
    "extras",
    "files",
    "limits",
    "unpacking",
    "arrays",
    "arguments",
    "engine",
    "families",
    "multievent_models",
    "data",
    "detections",
    "design",
    "estimation",
    "simulation",
    "results",
]
STAGES += ["model", "workflow", "inference", "gof", "planning", "markjob", "assessment"]
STAGES += ["storage", "output", "plot", "datasets", "cli"]
SOURCES = {
    path.relative_to(ROOT / "pymark"): path.read_text(encoding="utf-8") for path in (ROOT / "pymark").rglob("*.py")
}


def imports(node):
    """The modules imported at run time."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports(child)


def test_imports_point_from_later_stages_to_earlier_ones():
    order = ["__version__", *STAGES, "__init__", "__main__"]
    for path, source in SOURCES.items():
        own = path.parts[0].removesuffix(".py")
        for module in imports(ast.parse(source)):
            if module.startswith("pymark."):
                assert order.index(module.split(".")[1]) <= order.index(own), (path, module)
            assert not (own == "engine" and module.startswith("pandas")), path


def test_nothing_outside_families_branches_on_a_familys_name():
    for path, source in SOURCES.items():
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Compare | ast.MatchValue) and path.parts[0] != "families":
                assert not {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)} & set(FAMILIES), (
                    path
                )


def test_every_public_name_exists_and_is_documented():
    manual = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    for name in pm.__all__:
        assert getattr(pm, name).__doc__, name
        assert re.search(rf"`{name}\b", manual), name
