"""Work as bytes for a Dask worker, with the user's own code inside.

A worker may lack the user's modules or hold old copies of them, so their code goes by value.
"""

import io
import pickle
import sys
import sysconfig
import types
from typing import Any, TypeVar

from cloudpickle import cloudpickle as reducers

from gfjax._support.errors import InputError
from gfjax._support.pickling import Pickler
from gfjax._support.programs import first_line

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


def packed(value: Any, sender: str) -> bytes:
    """A worker builds each of the user's classes once for each `sender`."""
    try:
        _Pickler(file := io.BytesIO(), sender).dump(value)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"A flow or a problem cannot be sent to the workers ({first_line(error)[:120]}); keep "
            "open files, locks and the like out of what its code reads."
        ) from None
    return file.getvalue()


def call(parcel: bytes) -> Any:
    function, item = pickle.loads(parcel)
    return function(item)


class _Pickler(Pickler):
    """Calls cloudpickle's reducers itself, as `register_pickle_by_value` acts on every thread."""

    def is_sent_by_value(self, value: Any) -> bool:
        return _is_users_source(value.__module__)

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.ModuleType) and _is_users_source(value.__name__):
            content = {name: x for name, x in vars(value).items() if name != "__builtins__"}
            return reducers.dynamic_subimport, (value.__name__, content)
        if isinstance(value, TypeVar) and self.is_sent_by_value(value):
            return reducers._make_typevar, reducers._decompose_typevar(value)
        return super().reducer_override(value)


def _is_users_source(module: str) -> bool:
    """cloudpickle sends what is in `__main__` by value anyway, and cannot send compiled code."""
    file = str(getattr(sys.modules.get(module), "__file__", None))
    is_installed = file.startswith(_INSTALLED) or "site-packages" in file
    is_ours = module.partition(".")[0] in ("gfjax", "__main__")
    return file.endswith(".py") and not (is_installed or is_ours)
