"""Programs written for a release keep working."""

import json
from pathlib import Path

import pytest

import gfjax
from tests.release.interface import config_keys, flags, parameters, public, public_members

DATA = Path(__file__).parent / "data"
INTERFACES = {
    x.name: json.loads((x / "interface.json").read_text()) for x in sorted(DATA.iterdir())
}


def pinned(part):
    """The name and the record of each entry of that part, in every release."""
    return [
        pytest.param(name, old, id=f"{version}-{name}")
        for version, interface in INTERFACES.items()
        for name, old in interface[part].items()
    ]


@pytest.mark.parametrize(("name", "old"), pinned("signatures"))
def test_every_old_call_still_binds(name, old):
    new = parameters(public(name))
    required = {p[0] for p in old if p[2] is None}  # these may gain a default
    new = [[*p[:2], None] if p[0] in required else p for p in new]
    by_position = [p for p in old if p[1].startswith("POSITIONAL")]
    assert new[: len(by_position)] == by_position
    assert all(p in new for p in old)
    assert all(p[2] is not None or p[1].startswith("VAR") for p in new if p not in old)


@pytest.mark.parametrize(("name", "old"), pinned("members"))
def test_classes_keep_their_members(name, old):
    assert set(old) <= set(public_members(public(name)))


def test_documented_modules_import():
    from gfjax.errors import ConvergenceWarning
    from gfjax.manifold import geodesic
    from gfjax.xc import Functional

    assert Functional is gfjax.Functional is gfjax.xc.Functional
    assert geodesic is gfjax.manifold.geodesic and ConvergenceWarning is gfjax.ConvergenceWarning


@pytest.mark.parametrize(("command", "old"), pinned("flags"))
def test_commands_keep_their_flags(command, old):
    now = flags(command)
    assert {name: now.get(name) for name in old} == old


def test_configs_keep_their_keys():
    assert {key for old in INTERFACES.values() for key in old.get("config_keys", ())} <= set(
        config_keys()
    )
