"""The manual's code runs and prints what it shows, and its links lead somewhere."""

import doctest
import importlib
import re
import runpy
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

import foldstats as fs

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Files go to a temporary directory, and figures to no window."""
    monkeypatch.chdir(tmp_path)
    pyplot.close("all")
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def read(page):
    return page.read_text(encoding="utf-8")


def prose(page):
    return BLOCK.sub("", read(page))


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, marks=[pytest.mark.slow] * (p.stem == "fitting"), id=p.name) for p in PAGES],
)
def test_code_blocks(page):
    text, namespace, report = read(page), {"__name__": "__main__"}, []
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    runner = doctest.DocTestRunner(verbose=False, optionflags=flags)
    for block in BLOCK.finditer(text):
        (language, code), line = block.groups(), text.count("\n", 0, block.start(2))
        if ">>>" in code:
            test = doctest.DocTestParser().get_doctest(code, {}, page.name, str(page), line)
            test.globs = namespace
            runner.run(test, out=report.append, clear_globs=False)
        elif language == "python":
            exec(compile("\n" * line + code, page, "exec"), namespace)
    assert not runner.failures, "".join(report)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_images(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose(page))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_reference_has_every_public_name():
    names = [*fs.__all__, *(f"plot.{name}" for name in fs.plot.__all__)]
    for record in (fs.Folding, fs.Report, fs.FitResult):
        members = [*vars(record), *getattr(record, "__dataclass_fields__", ())]
        names += [name for name in members if not name.startswith("_")]
    text = read(DOCS / "api.md")
    assert not [name for name in names if not re.search(rf"`{name}[`(]", text)]


@pytest.mark.parametrize("arguments", [[], ["other.png"]])
def test_logistic_script(arguments, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["logistic.py", *arguments])
    runpy.run_path(str(DOCS / "examples" / "logistic.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert "0.040348 0.151009 0.320250 0.500000 0.679750 0.848991 0.959652" in printed
    rows = re.findall(r"(0\.\d{10}) +(0\.\d{4})$", printed, re.MULTILINE)
    assert len(rows) == 5 and all(abs(float(a) - float(b)) < 2e-3 for a, b in rows)
    assert [path.name for path in Path().iterdir()] == (arguments or ["logistic.png"])


@pytest.mark.slow
def test_figures_and_the_paper(monkeypatch, capsys):
    monkeypatch.syspath_prepend(DOCS / "examples")
    importlib.import_module("figures").main(".", times=3, grids=(101,))
    drawn, kept = ({path.name for path in where.iterdir()} for where in (Path(), DOCS / "figures"))
    assert drawn == kept

    printed, page = capsys.readouterr().out, read(DOCS / "paper.md").replace("−", "-")
    ranges = re.findall(r"(?:fixed grid|adaptive) +(\[.*\], \d+) values", printed)
    assert len(ranges) == 10 and not [text for text in ranges if f"| {text} |" not in page]
    errors = re.findall(r"adaptive .* error (\S+)", printed)
    assert len(errors) == 5 and max(map(float, errors)) < 1e-9
