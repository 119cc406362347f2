"""A user's classes reach a worker whole, on every version of Python."""

import dataclasses
import importlib
import pickle
import sys
import uuid
from typing import ClassVar

import cloudpickle
import jax
import numpy as np
import pytest

from gfjax.sweeps.parcels import packed

PARTS = """
import dataclasses, enum
from typing import TYPE_CHECKING, ClassVar, Generic, TypeVar
import equinox as eqx, jax, jax.numpy as jnp, numpy as np
import gfjax

if TYPE_CHECKING:
    from nowhere import Info

T = TypeVar("T")

class Pace(enum.Enum):
    SLOW = 0.5

class Base(gfjax.StepPolicy):
    dt: float = 0.3
    name: str = eqx.field(static=True, default="base")
    scale: ClassVar[float] = 2.0
    def __call__(self, info: "Info") -> "Info":
        return self.scale * self.dt * Pace.SLOW.value

class Child(Base):
    name: int = 0  # no longer static
    weights: jax.Array = eqx.field(converter=jnp.asarray, default=1.0)
    inner: "Child | None" = None
    made: list = dataclasses.field(default_factory=list)

class Heir(Child):
    pass

class Doubled(Base, Generic[T]):
    extra: T
    def __init__(self, half):
        self.dt, self.extra = 2 * half, half

class DoubledHeir(Doubled):
    pass

class Chain(gfjax.Problem):
    initial_orbitals: jax.Array
    stiffness: float = 1.0
    def energy_terms(self, u):
        return {"spring": self.stiffness * jnp.sum(u[0] ** 2)}

values = [Base(0.1, "mine"), Heir(0.2, 7, 3.0, Child(0.4)), DoubledHeir(0.25),
          Chain(np.eye(2, 1), 5.0)]
"""
UNQUOTED = PARTS.replace('"Info"', "Info")  # which Python 3.14 allows
SOURCES = {"plain": PARTS, "postponed": "from __future__ import annotations" + PARTS}
SOURCES |= {"lazy": UNQUOTED} if sys.version_info >= (3, 14) else {}


@pytest.mark.parametrize("place", ["notebook", "module"])
@pytest.mark.parametrize("style", SOURCES)
def test_fields_arrive_as_they_were_sent(style, place, tmp_path, monkeypatch):
    monkeypatch.setattr(cloudpickle, "register_pickle_by_value", None)  # which is process-wide
    if place == "module":
        (tmp_path / "sent_parts.py").write_text(SOURCES[style])
        monkeypatch.syspath_prepend(tmp_path)
        sent = importlib.import_module("sent_parts").values
    else:
        monkeypatch.setattr(sys.modules["__main__"], "ClassVar", ClassVar, raising=False)
        exec(SOURCES[style], space := {"__name__": "__main__"})
        sent = space["values"]
    parcel = packed(sent, uuid.uuid4().hex)
    sys.modules.pop("sent_parts", None)  # as a worker lacks it
    (tmp_path / "sent_parts.py").unlink(missing_ok=True)

    arrived = pickle.loads(parcel)
    for there, here in zip(arrived, sent, strict=True):
        assert type(there) is not type(here)
        assert str(jax.tree.flatten_with_path(there)[0]) == str(jax.tree.flatten_with_path(here)[0])
    base, heir, doubled, chain = jax.tree.map(lambda leaf: leaf, arrived)  # as jit rebuilds them
    assert (base(None), base.name, heir.name, heir.inner.dt) == (0.1, "mine", 7, 0.4)
    assert isinstance(dataclasses.replace(heir, weights=2.0).weights, jax.Array)
    assert (doubled.dt, type(doubled)(1.0).dt) == (0.5, 2.0)
    assert chain.energy_terms(np.eye(2, 1)) == {"spring": 5.0}
