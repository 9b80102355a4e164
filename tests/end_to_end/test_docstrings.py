"""The docstrings of the public names: their parameters are the signatures', and their examples run."""

import dataclasses
import doctest
import inspect
import re
from functools import cached_property

import pytest

import pdeloop
from runtime.loop.settings import Settings

PACKAGES = ("firmware_bridge", "runtime", "offline_design", "hil")
WINDOW = {"kind", "start", "end"}  # which `Fault` documents for all faults


def is_ours(thing):
    return getattr(thing, "__module__", "").partition(".")[0] in PACKAGES


def public():
    """Each public function and class, and each method and property of those, once."""
    found = {}
    for module in (pdeloop, pdeloop.scenarios, pdeloop.testing):
        for thing in filter(is_ours, (getattr(module, name) for name in module.__all__)):
            found[thing.__qualname__] = thing
            for owner in filter(is_ours, getattr(thing, "__mro__", ())):
                for name, member in dict(vars(owner)).items():
                    member = getattr(member, "__func__", member)
                    if name[0] != "_" and (
                        inspect.isfunction(member) or isinstance(member, property | cached_property)
                    ):
                        found[f"{owner.__name__}.{name}"] = member
    return found


PUBLIC = public()


def documented(thing, section):
    """The names that a section lists, or None if there is no such section."""
    found = re.search(rf"^{section}\n-+\n(.*?)(?:\n\n|\Z)", inspect.getdoc(thing), re.M | re.S)
    entries = [line.partition(" : ")[0] for line in found[1].splitlines() if line[0] != " "] if found else ()
    return [name.lstrip("*") for entry in entries for name in entry.split(", ")] if found else None


def test_every_public_name_has_a_docstring_of_its_own():
    lacking = [name for name, thing in PUBLIC.items() if (thing.__doc__ or f"{name}(").startswith(f"{name}(")]
    assert len(PUBLIC) > 150 and lacking == []


def test_the_parameters_are_those_of_the_signature():
    wrong = {}
    for name, thing in PUBLIC.items():
        if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
            continue
        listed = documented(thing, "Parameters")
        if hasattr(thing, "model_fields"):
            fields = set(thing.model_fields)
            fits = fields - WINDOW <= set(listed or ()) <= fields
        elif listed is None and inspect.isclass(thing):  # a result, which users do not make
            fits = bool(documented(thing, "Attributes"))
        else:
            fits = (listed or []) == [
                p for p in inspect.signature(thing).parameters if p not in ("self", "cls")
            ]
        if not fits:
            wrong[name] = listed
    assert wrong == {}


def test_the_other_parameters_of_start_are_the_loops_settings():
    own = inspect.signature(pdeloop.start).parameters.keys()
    settings = {field.name for field in dataclasses.fields(Settings)}
    assert set(documented(pdeloop.start, "Other Parameters")) == settings - own


@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if dataclasses.is_dataclass(thing)])
def test_the_attributes_of_a_result_exist(name):
    thing = PUBLIC[name]
    known = {*vars(thing), *dir(thing), *(field.name for field in dataclasses.fields(thing))}
    assert set(documented(thing, "Attributes") or ()) - known - set(inspect.get_annotations(thing)) == set()


def test_the_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, report = doctest.DocTestRunner(), []
    for name, thing in PUBLIC.items():
        examples = doctest.DocTestParser().get_doctest(thing.__doc__ or "", {}, name, None, None)
        runner.run(examples, out=report.append)
    assert runner.tries > 50 and not runner.failures, "".join(report)
