"""Every public name says what it takes and gives, and every example in a docstring runs."""

import doctest
import importlib
import inspect
from pathlib import Path

import pytest

import gfjax

ROOT = Path(gfjax.__file__).parent.parent
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in (ROOT / "gfjax").rglob("*.py")
    if ">>> " in path.read_text(encoding="utf-8")
)
PUBLIC = {name: getattr(gfjax, name) for name in gfjax.__all__}
PUBLIC |= {f"manifold.{name}": getattr(gfjax.manifold, name) for name in gfjax.manifold.__all__}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_gives_its_arguments_its_result_and_an_example(name):
    value = PUBLIC[name]
    text = inspect.getdoc(value)
    assert "Example:" in text and ">>> " in text
    if inspect.isfunction(value):
        assert "Returns:" in text or inspect.signature(value).return_annotation is None
        for parameter in inspect.signature(value).parameters:
            assert f"{parameter}:" in text or f"`{parameter}`" in text, parameter


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_examples_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tests, runner = doctest.DocTestFinder(), doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for test in tests.find(importlib.import_module(module), globs={"__name__": "example"}):
        runner.run(test)
    assert runner.tries and not runner.failures
