"""The package's folders import one way."""

import ast
from pathlib import Path

import nova_mpi

PACKAGE = Path(nova_mpi.__file__).parent
ORDER = [
    *("core", "compiled", "parameters", "parallel", "domain", "mesh", "refinement", "gravity"),
    *("integrator", "io", "initial_conditions", "halos", "statistics", "plots", "running", "cli"),
]


def imported_by(path):
    """The package's modules that a file imports, at its top or inside a function."""
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path}: a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name for name in names if name.split(".")[0] == "nova_mpi")


def test_each_folder_imports_only_from_those_before_it():
    assert {path.parent.name for path in PACKAGE.glob("*/*.py")} == set(ORDER)
    for place, folder in enumerate(ORDER):
        allowed = {"__version__", *ORDER[: place + 1]}
        for path in (PACKAGE / folder).rglob("*.py"):
            for name in imported_by(path):
                assert name.partition(".")[2].split(".")[0] in allowed, f"{path} imports {name}"


def test_at_most_three_modules_lie_loose():
    assert len(list(PACKAGE.glob("*.py"))) <= 3


def test_the_integrator_knows_no_rule_and_no_solver():
    for path in (PACKAGE / "integrator").glob("*.py"):
        for name in imported_by(path):
            assert name.split(".")[1] not in ("mesh", "refinement"), f"{path} imports {name}"
            assert ".gravity." not in name or ".gravity.solver." in name, f"{path} imports {name}"
