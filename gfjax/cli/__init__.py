"""The `gfjax` command. Nothing here or atop a command's file imports JAX or PySCF."""

import argparse
import atexit
import contextlib
import gc
import importlib
import os
import signal
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

import gfjax
from gfjax._support.errors import InputError, suggestion
from gfjax.cli.terminal import say, tidy_warnings

# Each is a module here, with a one-line docstring, EXAMPLES, add_arguments(parser) and
# execute(arguments), which returns the exit status.
COMMANDS = ("run", "sweep", "train", "plot")

_EXAMPLES = """\
examples:
  gfjax run water
  gfjax run molecule.xyz --basis def2-tzvp --xc b3lyp --json
  gfjax run benzene --scheme gf-ex --output runs/benzene
  gfjax plot runs/benzene
  gfjax sweep mappings.toml --output runs/mappings

'gfjax COMMAND --help' lists a command's options.
exit status: 0 converged, 1 not converged, 2 bad input, 130 interrupted
"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    if argv is None:  # the process is ours, and its imports and tracing make little garbage
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    try:
        with tidy_warnings():
            arguments = _parse(argv)
            status = arguments.execute(arguments)
        sys.stdout.flush()
        return status
    except SystemExit as done:  # --help and --version
        return int(done.code or 0)
    except InputError as error:
        say(f"error: {error}")
        return 2
    except MemoryError:
        say("error: Memory ran out; use a smaller basis or cutoff, or a larger machine.")
        return 2
    except KeyboardInterrupt as stop:
        say(str(stop) or "Interrupted.")
        return 128 + getattr(stop, "signal_number", signal.SIGINT)
    except BrokenPipeError:
        with contextlib.suppress(OSError):  # or Python's last flush would fail too
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        style = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=style, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'.")


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(prog="gfjax", description=gfjax.__doc__, epilog=_EXAMPLES)
    parser.add_argument("--version", action="version", version=f"gfjax {gfjax.__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND")
    for name in COMMANDS:
        module = importlib.import_module(f"gfjax.cli.{name}")
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, epilog=module.EXAMPLES
        )
        module.add_arguments(command)
        command.set_defaults(execute=module.execute)
    arguments, unknown = parser.parse_known_args(argv)
    if unknown:
        chosen = commands.choices.get(arguments.command, parser)
        word = next((word for word in unknown if word.startswith("--")), unknown[0])
        hint = suggestion(word.split("=")[0], chosen._option_string_actions)
        raise InputError(f"Unknown argument {word!r}.{hint or f' See {chosen.prog} --help.'}")
    if arguments.command is None:
        parser.error(f"Give a command ({', '.join(COMMANDS)}), as in 'gfjax run water'")
    return arguments
