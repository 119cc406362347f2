"""Modules whose methods can be given to `jax.jit`, as a plain object's can."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx


class JittableMethods(eqx.Module):
    """Equinox hashes and compares a bound method by its module's arrays, which JAX cannot do."""

    if not TYPE_CHECKING:  # or any attribute would pass the type checker

        def __getattribute__(self, name: str) -> Any:
            found = super().__getattribute__(name)
            if not isinstance(found, eqx.Module) or name in vars(self):
                return found
            is_method = callable(getattr(type(self), name, None))
            return eqx.module_update_wrapper(_Method(self, name)) if is_method else found


class _Method(eqx.Module):
    """Still a pytree, but equal only to itself, and pickled by its name."""

    owner: JittableMethods
    name: str = eqx.field(static=True)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return self.__wrapped__(*args, **kwargs)

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self.owner, self.name)

    def __repr__(self) -> str:
        return f"<bound method {type(self.owner).__name__}.{self.name}>"

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        return eqx.Module.__getattribute__(self.owner, self.name)
