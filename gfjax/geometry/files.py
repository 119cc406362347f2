"""Which reader a geometry file goes to."""

import re
from collections.abc import Callable
from pathlib import PurePath

from gfjax._support.errors import InputError
from gfjax.geometry.fields import numbered_lines, split_fields
from gfjax.geometry.frame import Frame
from gfjax.geometry.gaussian_input import read_gaussian_input
from gfjax.geometry.molfile import read_molfile
from gfjax.geometry.pdb import read_pdb
from gfjax.geometry.through_ase import read_through_ase
from gfjax.geometry.xyz import read_xyz
from gfjax.geometry.zmatrix import read_zmatrix

Reader = Callable[[str], list[Frame]]

_READERS: dict[str, Reader] = {
    **dict.fromkeys((".xyz", ".extxyz", ".exyz", ".txyz"), read_xyz),
    **dict.fromkeys((".sdf", ".sd", ".mol", ".mdl"), read_molfile),
    **dict.fromkeys((".zmat", ".zmt", ".zmatrix", ".gzmat"), read_zmatrix),
    **dict.fromkeys((".gjf", ".com", ".gau"), read_gaussian_input),
    **dict.fromkeys((".pdb", ".ent"), read_pdb),
}
_GAUSSIAN_HEADER = re.compile(  # Link 0 lines, the route, the title, charge and multiplicity
    r"(\s*[%!].*\n)*\s*#.*\n( *\S.*\n)*( *\n)+( *\S.*\n)+( *\n)+ *-?\d+[ ,]+\d+ *\n"
)
_UNKNOWN = "The format is not recognised; use XYZ, SDF, MOL, a Z-matrix or a file that ASE reads."


def plain_name(path: str) -> PurePath:
    """The file's name without what compression or Notepad appended."""
    name = re.sub(r"(?<=.)(\.txt)?(\.gz|\.bz2|\.xz)?$", "", PurePath(path).name, flags=re.I)
    return PurePath(name)


def read_frames(content: str | bytes, path: str) -> list[Frame]:
    """Read decoded text, or the bytes of a binary file."""
    name = plain_name(path)
    if isinstance(content, bytes):
        frames = read_through_ase(content, name.name)
    elif not content.strip():
        raise InputError("The file is empty; give one with atoms.")
    elif reader := _marked_reader(content) or _READERS.get(name.suffix.lower()):
        frames = reader(content)
    elif (frames := read_through_ase(content.encode(), name.name)) is None:
        frames = _read_unnamed(content)
    if frames is None:
        raise InputError(_UNKNOWN)
    if not frames:
        raise InputError("No atoms found; check the file's content against its extension.")
    return frames


def is_text_format(path: str) -> bool:
    return plain_name(path).suffix.lower() in _READERS


def _marked_reader(text: str) -> Reader | None:
    """The reader of a format that shows in the first lines, whatever the file is called."""
    head = text[:2000]
    if re.match(r"(.*\n){0,3}[ \d]+V[23]000 *\n", head):
        return read_molfile
    if _GAUSSIAN_HEADER.match(head):
        return read_gaussian_input
    return None


def _read_unnamed(text: str) -> list[Frame] | None:
    """XYZ or a Z-matrix under another extension, known by a typical row."""
    for line in numbered_lines(text[:2000])[:8]:
        row = " ".join(split_fields(line.text))
        if re.fullmatch(r"[A-Za-z]{1,2}\d* [A-Za-z]{0,2}1 [\w.,]+", row):
            return read_zmatrix(text)
        if re.match(r"\S{1,8}( [-+]?[\d.]\S*){3}", row):
            return read_xyz(text)
    return None
