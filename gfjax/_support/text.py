"""The one place that reads and decodes a user's files."""

import codecs
import importlib
import io
import os
import re

from gfjax._support.errors import InputError
from gfjax._support.warn import warn

MAX_BYTES = 20_000_000

_COMPRESSIONS = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY&SY": "bz2", rb"\xfd7zXZ\x00": "lzma"}
_BYTE_ORDER_MARKS = {  # UTF-32 first: its little-endian mark starts with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL_CHARACTERS = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_LINE_ENDS = re.compile("\r\r\n|\r\n|[\r\x85\u2028\u2029]")


def read_text(path: str | os.PathLike[str], max_bytes: int = MAX_BYTES) -> str:
    """The file's text, whatever its encoding, with "\\n" for every line end."""
    return decode(read_bytes(path, max_bytes), os.fspath(path))


def read_bytes(path: str | os.PathLike[str], max_bytes: int = MAX_BYTES) -> bytes:
    """The file's content, unpacked if it is compressed. The limit holds before and after."""
    name = os.fspath(path)
    expanded = os.path.expanduser(name)
    if os.path.isdir(expanded):
        raise InputError(f"{name!r} is a directory; give a file.")
    try:
        with open(expanded, "rb") as file:
            data = file.read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"The file {name!r} does not exist; check the path.") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"Cannot read {name[:200]!r} ({cause}); check the path.") from None
    for magic, module in _COMPRESSIONS.items():
        if len(data) <= max_bytes and re.match(magic, data):
            try:
                with importlib.import_module(module).open(io.BytesIO(data)) as file:
                    data = file.read(max_bytes + 1)
            except Exception:  # each codec has errors of its own
                raise InputError(f"{name!r} is a damaged {module} file; pack it again.") from None
    if len(data) > max_bytes:
        raise InputError(
            f"{name!r} is over the limit of {max_bytes / 1e6:g} MB; give a smaller file."
        )
    return data


def decode(data: bytes, name: str) -> str:
    encoding = _unicode_encoding(data)
    guessed_line = None
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(
                f"{name!r} is cut short or is not {encoding.upper()} text; save it as UTF-8."
            ) from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
        guessed_line = len(data[: error.end].splitlines())
    if _CONTROL_CHARACTERS.search(text):
        raise InputError(f"{name!r} is binary, not text; save it as plain text.")
    if guessed_line:
        warn(
            f"Line {guessed_line} of {name!r} is not UTF-8, so the file is read as Windows-1252; "
            "save it as UTF-8 if its non-ASCII letters matter."
        )
    # Joined files have byte-order marks inside, and DOS ends a file with Ctrl-Z.
    return _LINE_ENDS.sub("\n", text.replace("\ufeff", "").rstrip("\x1a"))


def _unicode_encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # With no mark, mostly-ASCII text in a wide encoding shows by where its zero bytes fall.
    head = data[:4096]
    zeros = tuple(head[start::4].count(0) > len(head) / 8 for start in range(4))
    return {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }.get(zeros, "utf-8")  # type: ignore[arg-type]
