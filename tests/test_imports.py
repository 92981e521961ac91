"""Imports point one way: `coremark` to `coremark_pipelines` to `coremark_core`."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
FILES_AND_CLUSTERS = {"dask", "distributed", "fsspec", "s3fs", "pyarrow", "pathlib", "shutil", "tempfile"}
TERMINAL = {"typer", "rich"}
OUTSIDE_THE_WHEEL = {"tests", "benchmarks", "infra", "pytest"}
FORBIDDEN = {
    "coremark_core": {"coremark", "coremark_pipelines"} | FILES_AND_CLUSTERS | TERMINAL,
    "pipelines/coremark_pipelines": {"coremark"} | TERMINAL,
    "jobs/coremark": set(),
}


def imported_packages(source):
    packages = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            packages |= {alias.name.split(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            packages.add(node.module.split(".")[0])
    return packages


def test_late_imports_are_seen_too():
    source = "import a.b\ndef late():\n    from c.d import e\n"
    assert imported_packages(source) == {"a", "c"}


@pytest.mark.parametrize("layer", FORBIDDEN)
def test_a_layer_imports_nothing_above_it(layer):
    files = sorted((ROOT / layer).rglob("*.py"))
    forbidden = FORBIDDEN[layer] | OUTSIDE_THE_WHEEL
    found = {str(file): imported_packages(file.read_text("utf-8")) & forbidden for file in files}
    assert files
    assert {file: names for file, names in found.items() if names} == {}


# The modules and packages of `coremark_pipelines`, from the bottom up. Each imports only from earlier rows.
PIPELINE_LAYERS = [
    {"compat.__init__", "errors", "options", "spreadsheet"},
    {"documents", "progress", "storage"},
    {"compat.recipient_lists", "compat.earlier_folders"},
    {"catalog", "keyfile", "runner"},
    {"analysis", "containers", "conversion", "index", "recipients", "results", "sources"},
    {"tracing"},
    {"compat.unviewed_sources"},
    {"upkeep"},
    {"marking", "scan"},
    {"evaluation"},
]


def part_of(names):
    """Each module of `compat` stands at the level of the code whose old format it serves."""
    return ".".join(names[: 2 if names[0] == "compat" else 1])


def imported_parts(source):
    """Return the modules and packages of `coremark_pipelines` that some code imports."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "a relative import would escape this test"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return {part_of(name.split(".")[1:]) for name in names if name.startswith("coremark_pipelines.")}


def test_inside_the_pipelines_imports_point_one_way_too():
    package = ROOT / "pipelines/coremark_pipelines"
    level = {part: number for number, parts in enumerate(PIPELINE_LAYERS) for part in parts}
    upward = {}
    for file in set(package.rglob("*.py")) - {package / "__init__.py"}:
        part = part_of(file.relative_to(package).with_suffix("").parts)
        others = imported_parts(file.read_text("utf-8")) - {part}
        if wrong := {other for other in others if level[other] >= level[part]}:
            upward[str(file)] = wrong
    assert imported_parts("from coremark_pipelines import scan") == {"scan"}
    assert upward == {}


def import_graph(sources):
    """Return the modules that each module imports, also in a function or only for its annotations."""
    graph = {module: set() for module in sources}
    for module, source in sources.items():
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                graph[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[module] |= {name if name in sources else node.module for name in names}
    return graph


def test_no_modules_import_each_other_in_a_circle():
    sources = {
        ".".join(file.relative_to((ROOT / layer).parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): file.read_text("utf-8")
        for layer in FORBIDDEN
        for file in (ROOT / layer).rglob("*.py")
    }
    graph = import_graph(sources)
    assert "coremark_pipelines.errors" in graph["coremark_pipelines.storage.location"]
    graphlib.TopologicalSorter(graph).prepare()  # its error names the circle
    with pytest.raises(graphlib.CycleError):
        late = {"p.a": "from p import b", "p.b": "def late():\n    from p.a import c"}
        graphlib.TopologicalSorter(import_graph(late)).prepare()
