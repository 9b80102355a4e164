"""The layout of the source: what may import what, at every depth and in Cython too."""

import ast
import functools
import graphlib
import re
from collections import defaultdict
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PACKAGES = ("firmware_bridge", "runtime", "offline_design", "hil", "pdeloop")
FORBIDDEN = {
    "firmware_bridge": {"runtime", "offline_design", "hil", "pdeloop", "scipy", "matplotlib"},
    "runtime": {"offline_design", "hil", "pdeloop", "matplotlib", "pydantic"},
    "offline_design": {"firmware_bridge", "hil", "pdeloop", "serial"},
    "hil": {"pdeloop"},
}
MOST_MODULES = 15
# Installed bundles call this entry point by its path, so it cannot move up beside the `cli` that it wraps.
ENTRY_POINTS = {Path("hil/deployment/on_target.py")}
CYTHON_IMPORT = re.compile(r"^ *(?:from ([\w.]+) c?import (\([^)]*\)|.*)|c?import ([\w.]+))", re.M)

SOURCES = [
    path.relative_to(ROOT)
    for package in PACKAGES
    for path in sorted((ROOT / package).rglob("*"))
    if path.suffix in (".py", ".pyx", ".pxd", ".pxi")
]
MODULES = {path.with_suffix("").parts for path in SOURCES}
FOLDERS = sorted({path.parent for path in SOURCES})


@functools.cache
def named_imports(path):
    return list(found_imports(path))


def found_imports(path):
    """Each dotted name that a file imports, also inside a function or only for a type checker."""
    text = (ROOT / path).read_text()
    if path.suffix != ".py":
        for origin, names, whole in CYTHON_IMPORT.findall(text):
            yield from [whole] if whole else (f"{origin}.{name}" for name in re.findall(r"\w+", names))
        return
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            origin = ".".join([*path.parts[: -node.level], *[node.module] * bool(node.module)])
            yield from (f"{origin if node.level else node.module}.{alias.name}" for alias in node.names)


def imports(path):
    """The same as tuples, cut down to the module that each is in."""
    for name in named_imports(path):
        parts = tuple(name.split("."))
        yield parts if parts in MODULES or (*parts, "__init__") in MODULES else parts[:-1] or parts


def test_the_search_finds_imports_of_every_kind():
    assert ("runtime", "compensator", "kernels", "_stepper") in imports(Path("hil/simulation/_loop.pyx"))
    assert ("hil", "targets") in imports(Path("hil/commands/offline/design.py"))
    assert ("hil", "deployment", "installer", "checks") in imports(Path("hil/deployment/installer/site.py"))


@pytest.mark.parametrize("package", FORBIDDEN)
def test_a_package_imports_only_what_lies_below_it(package):
    found = {(path, parts[0]) for path in SOURCES if path.parts[0] == package for parts in imports(path)}
    assert {pair for pair in found if pair[1] in FORBIDDEN[package]} == set()


@pytest.mark.parametrize("folder", FOLDERS, ids=str)
def test_imports_point_one_way_between_the_parts_of_a_folder(folder):
    depth, uses = len(folder.parts), defaultdict(set)
    for path in (path for path in SOURCES if path.is_relative_to(folder) and path.stem != "__init__"):
        if path in ENTRY_POINTS:
            continue
        part = path.with_suffix("").parts[depth]
        uses[part] |= {parts[depth] for parts in imports(path) if parts[:depth] == folder.parts != parts}
        uses[part].discard(part)
    order = list(graphlib.TopologicalSorter(uses).static_order())  # names the cycle, if there is one
    assert set(uses) <= set(order)


@pytest.mark.parametrize("name", ["backstepping", "robust"])
def test_only_the_choice_of_method_knows_a_method(name):
    method = ("offline_design", name)
    users = {
        str(path) for path in SOURCES if path.parts[:2] != method and method in {p[:2] for p in imports(path)}
    }
    assert users == {"offline_design/methods.py"}


@pytest.mark.parametrize("folder", FOLDERS, ids=str)
def test_a_folder_says_its_job_and_stays_small(folder):
    assert ast.get_docstring(ast.parse((ROOT / folder / "__init__.py").read_text()))
    assert len({path.stem for path in SOURCES if path.parent == folder} - {"__init__"}) <= MOST_MODULES


def test_the_architecture_page_shows_every_folder():
    page = (ROOT / "docs/architecture.md").read_text()
    assert [str(folder) for folder in FOLDERS if f"{folder.name}/" not in page] == []
