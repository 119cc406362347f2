"""From any source of a geometry, and the user's options, to checked molecules."""

import contextlib
import dataclasses
import os
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from ase.formula import Formula

from gfjax._support.errors import InputError
from gfjax._support.text import decode, read_bytes
from gfjax._support.warn import warn
from gfjax.geometry.bonds import hydrogen_doubt
from gfjax.geometry.builtin import builtin_frame, builtin_name
from gfjax.geometry.fields import unit_named
from gfjax.geometry.files import is_text_format, plain_name, read_frames
from gfjax.geometry.frame import DUMMY, Frame
from gfjax.geometry.lengths import length_doubt
from gfjax.geometry.molecule import BOHR, Molecule, whole_number
from gfjax.geometry.objects import frame_of

_OPTION, _DEFAULT = "the option", "the default"


@dataclasses.dataclass(frozen=True)
class _Source:
    frames: list[Frame]
    name: str = ""
    path: str = ""
    is_builtin: bool = False

    @property
    def prefix(self) -> str:
        return f"{self.path}: " if self.path else ""


def load_molecule(
    system: Any,
    *,
    charge: int | None = None,
    spin: int | None = None,
    unit: str | None = None,
    frame: int | None = None,
) -> Molecule:
    """One geometry from a path, a built-in name, an ase.Atoms, a pyscf.gto.Mole or a Molecule.

    The result's charge and spin come from the arguments, else from the source, else they are 0.
    `unit` is "angstrom" or "bohr". `frame` is a Python index into a file of several geometries.
    """
    source = _source(system)
    count = len(source.frames)
    index = 0 if frame is None else whole_number(frame, "The frame")
    if not -count <= index < count:
        raise InputError(
            f"{source.prefix}There is no frame {index}; choose one from 0 to {count - 1}."
        )
    [molecule] = _molecules(source, [index % count], charge, spin, unit)
    if frame is None and count > 1:
        warn(
            f"{source.prefix}Using the first of {count} frames (frame 0); choose with --frame "
            "(frame=), where -1 is the last."
        )
    return molecule


def load_frames(
    system: Any, *, charge: int | None = None, spin: int | None = None, unit: str | None = None
) -> list[Molecule]:
    """Every geometry of the source, in order, each as `load_molecule` would give it."""
    source = _source(system)
    return _molecules(source, list(range(len(source.frames))), charge, spin, unit)


@contextlib.contextmanager
def _errors_prefixed(prefix: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None


def _source(system: Any) -> _Source:
    if not isinstance(system, str | os.PathLike):
        return _Source([frame_of(system)], system.name if isinstance(system, Molecule) else "")
    path = os.fsdecode(system)
    if "\n" in path:
        raise InputError("The geometry is text of several lines; save it and give the file's path.")
    if isinstance(system, str) and not os.path.isfile(path) and not set(path) & set("./\\"):
        try:
            name = builtin_name(path)
            return _Source([builtin_frame(name)], name, is_builtin=True)
        except InputError:
            if not os.path.exists(path):
                raise
    data = read_bytes(path)
    content: str | bytes
    try:
        content = decode(data, path)
    except InputError:
        if is_text_format(path):
            raise
        content = data  # ASE has binary formats
    with _errors_prefixed(f"{path}: "):
        return _Source(read_frames(content, path), plain_name(path).stem, path)


def _molecules(
    source: _Source, indices: list[int], charge: int | None, spin: int | None, unit: str | None
) -> list[Molecule]:
    charge = None if charge is None else whole_number(charge, "The charge")
    spin = None if spin is None else whole_number(spin, "The spin")
    if unit is not None and not unit_named(str(unit)):
        raise InputError(f"The unit is {unit!r}; use 'angstrom' or 'bohr'.")
    unit = unit_named(str(unit))
    frames = [source.frames[index] for index in indices]
    molecules = []
    for index, frame in zip(indices, frames, strict=True):
        with _errors_prefixed(source.prefix + (f"Frame {index}: " if source.frames[1:] else "")):
            molecules.append(_molecule(source, frame, charge, spin, unit))
    # A fault that every frame has would otherwise warn once for each.
    kinds: dict[str, str] = {}
    for doubt in (doubt for frame in frames for doubt in frame.doubts):
        kinds.setdefault(re.sub(r"'.*'|[-+\d.]+", "", doubt), doubt)
    for doubt in kinds.values():
        warn(source.prefix + doubt)
    if frames[0].may_lack_hydrogens and (hydrogens := hydrogen_doubt(molecules[0])):
        warn(source.prefix + hydrogens)
    if source.path and (lengths := length_doubt(molecules, bool(unit or frames[0].unit))):
        warn(source.prefix + lengths)
    return molecules


def _molecule(
    source: _Source, frame: Frame, charge: int | None, spin: int | None, unit: str | None
) -> Molecule:
    if unit and frame.unit and unit != frame.unit:
        raise InputError(f"The geometry is in {frame.unit}, not {unit}; drop the unit option.")
    unit_length = 1.0 if (unit or frame.unit) == "bohr" else BOHR
    sites = [site for site in frame.sites if site.symbol != DUMMY]
    if dummies := len(frame.sites) - len(sites):
        frame.doubts.append(
            f"Left out {dummies} dummy atoms (X or Bq); write a ghost atom as 'ghost-H', and give "
            "a point charge with --point-charges (point_charges=)."
        )
    charge, charge_source = _charge(frame, charge)
    spin, spin_source = _spin(frame, charge, spin, source.is_builtin)
    is_open = {
        "charge": not charge and frame.charge is None and charge_source != _OPTION,
        "spin": not spin and frame.spin is None and spin_source != _OPTION,
    }
    _note_unread(frame, {what: where for what, where in frame.unread.items() if is_open[what]})
    formula = Formula.from_list([site.symbol for site in sites if not site.ghost])
    return Molecule(
        symbols=tuple(site.symbol for site in sites),
        positions=np.array([site.position for site in sites]) / unit_length,
        ghosts=tuple(site.ghost for site in sites),
        charge=charge,
        spin=spin,
        cell=frame.cell / unit_length if frame.cell is not None and frame.cell.any() else None,
        name=source.name or formula.format("hill"),
        moments=_moments(frame, spin),
        sources={
            "formula": frame.sources.get("formula", "the file"),
            "charge": charge_source,
            "spin": spin_source,
        },
    )


def _note_unread(frame: Frame, unread: dict[str, str]) -> None:
    """An option for the charge says nothing of the spin, so each is warned of until it is set."""
    if unread:
        subject = "Charge and spin are" if len(unread) > 1 else f"The {next(iter(unread))} is"
        frame.doubts.append(
            f"{subject} not read from {' and '.join(dict.fromkeys(unread.values()))}, so 0 is "
            f"used; give {' and '.join(f'--{what} ({what}=)' for what in sorted(unread))}."
        )


def _moments(frame: Frame, spin: int) -> tuple[float, ...] | None:
    """The source's moments, unless the spin in force is not their sum."""
    if frame.moments is None or abs(sum(frame.moments) - spin) >= 0.5:
        return None
    pairs = zip(frame.moments, frame.sites, strict=True)
    return tuple(moment for moment, site in pairs if site.symbol != DUMMY)


def _charge(frame: Frame, given: int | None) -> tuple[int, str]:
    if given is not None and frame.charge not in (None, given):
        raise InputError(
            f"The geometry states charge {frame.charge}, but charge {given} was given; "
            "drop the option or change the geometry."
        )
    if given is not None:
        return given, _OPTION
    own = frame.default_charge if frame.charge is None else frame.charge
    if own is None:
        return 0, _DEFAULT
    return whole_number(own, "The charge"), frame.sources.get("charge", _DEFAULT)


def _spin(frame: Frame, charge: int, given: int | None, is_builtin: bool) -> tuple[int, str]:
    own = frame.default_spin if frame.spin is None else frame.spin
    if own is None:
        return (0, _DEFAULT) if given is None else (given, _OPTION)
    # Multiplicity and unpaired electrons differ by one, so only one reading fits the electrons.
    if frame.spin_may_be_multiplicity and own > 0 and not frame.fits(charge, own):
        own -= 1
        if given is None:
            frame.doubts.append(
                f"The entry spin={own + 1} fits the electrons only as a multiplicity, so it is "
                f"read as {own} unpaired; write multiplicity={own + 1} to confirm."
            )
    if frame.spin is not None and given not in (None, own):
        raise InputError(
            f"The geometry states multiplicity {abs(own) + 1} (spin {own}), but spin {given} was "
            "given; drop the option or change the geometry."
        )
    if given is not None:
        return given, _OPTION
    charge_changed = frame.spin is None and charge != (frame.charge or frame.default_charge or 0)
    if charge_changed and (is_builtin or not frame.fits(charge, own)):
        return 0, _DEFAULT  # the default belonged to another charge
    return whole_number(own, "The spin"), frame.sources.get("spin", _DEFAULT)
