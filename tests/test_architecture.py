"""Imports run one way, in the order of the table in docs/architecture.md."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]


def imports():
    """For each module but the package's own front, those of the package that it imports."""
    paths = [p for p in (ROOT / "foldstats").rglob("*.py") if p.name != "__init__.py"]
    modules = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in paths}
    graph = {name: set() for name in modules}
    for name, path in modules.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = resolve_name(
                    "." * node.level + (node.module or ""), name.rpartition(".")[0]
                )
                graph[name] |= {source, *(f"{source}.{a.name}" for a in node.names)} & set(modules)
    return graph


def test_no_cycle():
    assert len(list(TopologicalSorter(imports()).static_order())) > 50


def test_each_part_imports_only_from_those_above_it():
    table = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8").split("## ")[0]
    parts = re.findall(r"`(\w+)`", "".join(re.findall(r"^\|.*?\|", table, re.MULTILINE)))
    for name, sources in imports().items():
        for source in sources:
            assert parts.index(source.split(".")[1]) <= parts.index(name.split(".")[1]), (
                name,
                source,
            )
