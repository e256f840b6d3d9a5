"""Imports run one way, in the order of the table in docs/architecture.md."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCES = [p for p in (ROOT / "foldstats").rglob("*.py*") if p.suffix in (".py", ".pyi")]
TREES = [
    (".".join(path.relative_to(ROOT).with_suffix("").parts), ast.parse(path.read_text("utf-8")))
    for path in SOURCES
    if path.stem != "__init__"
]


def imports():
    """For each module, those of the package that it or its stub imports, for typing too."""
    graph = {name: set() for name, _ in TREES}
    for name, tree in TREES:
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = resolve_name(
                    "." * node.level + (node.module or ""), name.rpartition(".")[0]
                )
                graph[name] |= {source, *(f"{source}.{a.name}" for a in node.names)} & set(graph)
    return graph


def test_no_cycle():
    graph = imports()
    assert "foldstats._extra_methods" in graph["foldstats._signatures"]
    assert len(list(TopologicalSorter(graph).static_order())) > 50


def test_each_part_imports_only_from_those_above_it():
    table = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8").split("## ")[0]
    parts = re.findall(r"`(\w+)`", "".join(re.findall(r"^\|.*?\|", table, re.MULTILINE)))
    for name, sources in imports().items():
        for source in sources:
            assert parts.index(source.split(".")[1]) <= parts.index(name.split(".")[1]), (
                name,
                source,
            )


def test_each_class_and_constant_has_one_meaning():
    names = Counter()
    for node in (node for name, tree in TREES if "_signatures" not in name for node in tree.body):
        if isinstance(node, ast.ClassDef):
            names[node.name] += 1
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            stored = (one for one in ast.walk(node) if isinstance(one, ast.Name))
            names.update(
                {n.id for n in stored if isinstance(n.ctx, ast.Store) and n.id[0].isupper()}
            )
    assert not [name for name, count in names.items() if count > 1 and name[0] != "_"]


def test_laws_leave_their_warnings_to_one_module():
    def warns(tree):
        return any(isinstance(node, ast.Name) and node.id == "warn" for node in ast.walk(tree))

    laws = {name for name, tree in TREES if re.search(r"\._(laws|batch)\.", name) and warns(tree)}
    assert laws == {"foldstats._laws.answers"}
