"""Work as bytes for a Dask worker, with the user's own code inside.

A worker may lack the user's modules or hold old copies of them, so their code goes by value.
"""

import dataclasses
import io
import pickle
import sys
import types
from typing import Any

import cloudpickle
import equinox as eqx

from gfjax._support.errors import InputError
from gfjax._support.fingerprint import is_users
from gfjax._support.programs import first_line


def packed(value: Any, sender: str) -> bytes:
    """A worker builds each of the user's classes once for each `sender`."""
    pickler = _Pickler(file := io.BytesIO(), sender)
    try:
        pickler.dump(value)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"A flow or a problem cannot be sent to the workers ({first_line(error)[:120]}); keep "
            "open files, locks and the like out of what its code reads."
        ) from None
    finally:
        for module in pickler.registered:
            cloudpickle.unregister_pickle_by_value(module)
    return file.getvalue()


def call(parcel: bytes) -> Any:
    function, item = pickle.loads(parcel)
    return function(item)


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, sender: str) -> None:
        super().__init__(file)
        self.sender = sender
        self.registered: list[types.ModuleType] = []

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type | types.FunctionType | types.ModuleType) and is_users(value):
            self._send_by_value(getattr(value, "__module__", value.__name__))
        reduced = super().reducer_override(value)
        if not (isinstance(value, type) and isinstance(reduced, tuple) and len(reduced) > 2):
            return reduced
        if len(reduced[1]) != 6:  # an Enum
            return reduced
        # cloudpickle makes an empty class and then fills it. But Equinox takes a class's pytree
        # from the fields that it is made with, so the empty one needs them.
        metaclass, name, bases, namespace, identity, extra = reduced[1]
        if issubclass(value, eqx.Module):
            namespace = namespace | _own_fields(value)
        # Under the old identity, a worker in this process would refill the user's own class.
        arguments = metaclass, name, bases, namespace, identity + self.sender, extra
        return reduced[0], arguments, *reduced[2:]

    def _send_by_value(self, name: str) -> None:
        module = sys.modules.get(name)
        is_source = str(getattr(module, "__file__", None)).endswith(".py") and name != "__main__"
        if module and is_source and name not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(module)
            self.registered.append(module)


def _own_fields(kind: Any) -> dict[str, Any]:
    own = [x for x in dataclasses.fields(kind) if x.name in vars(kind).get("__annotations__", {})]
    blank = {x.name: eqx.field(static=x.metadata.get("static", False), kw_only=True) for x in own}
    return blank | {"__annotations__": dict.fromkeys(blank, object)}
