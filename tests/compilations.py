import contextlib

import jax.monitoring

_lists = []


def _note(event, _seconds, fun_name="", **_):
    if event.endswith("backend_compile_duration"):
        for names in _lists:
            names.append(fun_name)


jax.monitoring.register_event_duration_secs_listener(_note)


@contextlib.contextmanager
def compilations():
    """The names of the programs that JAX compiles inside, on any thread."""
    _lists.append(names := [])
    try:
        yield names
    finally:
        _lists.pop()
