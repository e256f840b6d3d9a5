"""What `help()` and an editor show of the public names."""

import ast
import inspect
import pydoc
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import foldstats as fs

NAMES = [name for name in fs.__all__ if name != "plot"] + [f"plot.{n}" for n in fs.plot.__all__]
# Results are not made by the user, so their attributes are documented and not their parameters.
RESULTS = fs.FitResult, fs.Folding, fs.Report, fs.Sensitivity


def section(doc, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)", doc, re.M | re.S)
    return found[1] if found else ""


def entries(doc, title):
    """The names that a section of numpydoc describes."""
    heads = re.findall(r"^\S[^:\n]*", section(doc, title), re.M)
    return set(re.findall(r"\w+", " ".join(heads)))


@pytest.mark.parametrize("name", NAMES)
def test_help_shows_numpydoc(name):
    thing = pydoc.locate(f"foldstats.{name}")
    doc, shown = inspect.getdoc(thing), pydoc.render_doc(thing, renderer=pydoc.plaintext)
    assert doc.splitlines()[0] in shown
    if inspect.isclass(thing) and issubclass(thing, Exception):
        assert section(doc, "Examples") or section(doc, "Notes")
        return
    assert ">>>" in section(doc, "Examples")
    if thing not in RESULTS:
        parameters = inspect.signature(thing).parameters.values()
        named = {one.name for one in parameters if one.kind != one.VAR_KEYWORD}
        assert named <= entries(doc, "Parameters")
    members = inspect.getmembers(thing) if inspect.isclass(thing) else []
    bare = {n for n, member in members if not n.startswith("_") and not inspect.getdoc(member)}
    assert bare <= entries(doc, "Attributes")


def test_typical_use_runs_and_has_the_types_that_it_asserts(monkeypatch):
    checked = []

    def assert_type(value, kind):
        origin = getattr(kind, "__origin__", kind)
        checked.append(value)
        assert isinstance(value, np.ndarray if "NDArray" in repr(origin) else origin), kind

    monkeypatch.setattr("typing.assert_type", assert_type)
    runpy.run_path(str(Path(__file__).with_name("typical_use.py")))
    assert len(checked) > 30


def test_the_stub_declares_the_methods_that_exist():
    stub = ast.parse(Path(fs.__file__).with_name("_signatures.pyi").read_text(encoding="utf-8"))
    declared = {
        node.name: {
            one.name if isinstance(one, ast.FunctionDef) else one.target.id
            for one in node.body
            if not isinstance(one, ast.Expr)
        }
        for node in stub.body
        if isinstance(node, ast.ClassDef)
    }
    dist = fs.FoldedTransform(stats.norm())
    assert declared["_Variable"] | declared["Unfrozen"] <= set(dir(dist))
    assert declared["_Variable"] | declared["Frozen"] <= set(dir(dist()))
    assert {name for name in dir(stats.norm()) if name[0] != "_"} <= declared["Frozen"]
