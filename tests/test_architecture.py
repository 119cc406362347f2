"""Imports run one way."""

import ast
from pathlib import Path

import pytest

import gfjax

PACKAGE = Path(gfjax.__file__).parent
LAYERS = [
    {"__init__", "_support"},
    {"manifold", "errors"},
    {"problem"},
    {"custom_problem"},
    {"flow"},
    {"geometry"},
    {"dft"},
    {"batch", "xc"},
    {"runs"},
    {"interop"},
    {"learn"},
    {"sweeps"},
    {"plot"},
    {"cli", "__main__"},
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(
    "part", sorted({p.relative_to(PACKAGE).parts[0] for p in PACKAGE.rglob("*.py")})
)
def test_imports_run_one_way(part):
    rank = RANK[part.removesuffix(".py")]
    for path in [PACKAGE / part] if part.endswith(".py") else (PACKAGE / part).rglob("*.py"):
        for name in imports_of(path):
            package, module = (name + ".").split(".")[:2]
            if package == "gfjax" and module not in ("", "__version__"):
                assert RANK[module] <= rank, f"{path.name} imports {name}"
            assert rank > RANK["flow"] or package not in ("pyscf", "ase")


def test_no_discretisation_imports_another():
    kinds = ("gaussian", "planewave", "realspace")
    for kind in kinds:
        for path in (PACKAGE / "dft" / kind).rglob("*.py"):
            others = tuple(f"gfjax.dft.{other}." for other in kinds if other != kind)
            assert not [name for name in imports_of(path) if name.startswith(others)], path.name


def test_no_subpackage_hides_a_public_name():
    assert {path.stem for path in PACKAGE.iterdir()} & set(gfjax.__all__) == {"manifold"}
