"""Every other format, through ASE."""

import contextlib
import io
import re
import tempfile
import warnings
from pathlib import Path

from ase import Atoms

from gfjax._support.errors import InputError
from gfjax.geometry.frame import Frame
from gfjax.geometry.objects import frame_of_atoms

_NOT_FILES = {"mysql", "postgresql", "bundletrajectory"}
_MAY_STATE_A_CHARGE = re.compile(r"gaussian|orca|nwchem|gamess|acemolecule|aims-out|espresso|cjson")


def read_through_ase(content: bytes, filename: str) -> list[Frame] | None:
    """The frames, or None if ASE knows no such format."""
    import ase.io
    from ase.io.formats import UnknownFileTypeError, filetype, ioformats

    # ASE gets a private copy under a plain name: it would take "a@1" for an index and
    # "postgres..." for a server, and its database readers write beside their file.
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, re.sub(r"[^\w.-]", "_", filename))
        copy.write_bytes(content)
        try:
            kind = filetype(str(copy))
        except UnknownFileTypeError:
            return None
        if kind in _NOT_FILES or kind not in ioformats or not ioformats[kind].can_read:
            return None
        if kind == "extxyz":  # guessed from a leading number; ours is the stricter reader
            return None
        try:
            with (
                warnings.catch_warnings(record=True) as caught,
                contextlib.redirect_stdout(io.StringIO()),
            ):
                warnings.simplefilter("always", UserWarning)
                images = ase.io.read(copy, ":", format=kind)
        except Exception as error:  # ASE's readers fail in every way on a damaged file
            cause = " ".join(f"{type(error).__name__} {error}".replace(folder, "").split())
            raise InputError(
                f"ASE cannot read this as {kind} ({cause[:120]}); mend it or convert it to XYZ."
            ) from None
    notes = {" ".join(str(w.message).split()) for w in caught if w.category is UserWarning}
    frames = []
    for atoms in images:
        _check_occupancies(atoms)
        frame = frame_of_atoms(atoms)
        frame.unit = "angstrom"  # ASE has converted from the format's own unit
        frame.charge_unread = bool(_MAY_STATE_A_CHARGE.match(kind))
        frame.doubts += [f"ASE warns: {note[:200]}" for note in sorted(notes)]
        frames.append(frame)
    return frames


def _check_occupancies(atoms: Atoms) -> None:
    """ASE keeps one element for a shared site, and the full atom for a partly filled one."""
    sites = atoms.info.get("occupancy")
    for shares in sites.values() if isinstance(sites, dict) else ():
        if len(shares) > 1 or any(isinstance(s, float) and s < 0.99 for s in shares.values()):
            raise InputError(
                f"A site of {' and '.join(shares)} is partly occupied; give an ordered structure."
            )
