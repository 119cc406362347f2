"""Imports run one way, and every public name is documented."""

import ast
from pathlib import Path

import pytest

import gfjax

PACKAGE = Path(gfjax.__file__).parent
LAYERS = [
    {"__init__", "_support"},
    {"manifold", "errors"},
    {"problem"},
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
            assert part != "flow" or not (package in ("pyscf", "ase") or module == "molecule")


@pytest.mark.parametrize("name", gfjax.__all__)
def test_public_names_load_and_are_in_the_reference(name):
    assert getattr(gfjax, name).__doc__
    reference = (Path(__file__).parent.parent / "docs" / "reference.md").read_text(encoding="utf-8")
    assert f"`{name}" in reference
