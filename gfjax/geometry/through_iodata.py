"""mol2, Molden and wavefunction files, through IOData."""

import re
from typing import Any

from ase.data import chemical_symbols

from gfjax._support.errors import InputError
from gfjax.geometry.fields import element
from gfjax.geometry.frame import Frame, Site
from gfjax.geometry.library import optional, private_copy, reading
from gfjax.geometry.molecule import ATOMIC_NUMBERS, BOHR
from gfjax.geometry.names import assign_elements
from gfjax.geometry.remarks import note_remarks

# IOData wants orbitals, and checks their norms, which takes minutes in a large basis.
_ONE_ORBITAL = "\n[GTO]\n1 0\ns 1 1.0\n1.0 1.0\n\n[MO]\nEne=0\nSpin=Alpha\nOccup=2\n1 1.0\n"


def _load(text: str, kind: str, name: str) -> tuple[Any, Frame]:
    iodata = optional("iodata", name)
    with private_copy(text.encode("ascii", "replace"), kind) as copy, reading("IOData", name):
        # iodata.load_one swaps the warning filters of the whole process.
        with iodata.utils.LineIterator(copy) as lines:
            try:
                data = iodata.IOData(**optional(f"iodata.formats.{kind}", name).load_one(lines))
            except StopIteration:
                raise InputError(f"The file ends too soon for {name}; restore the rest.") from None
        atoms = zip(data.atnums, data.atcorenums, data.atcoords * BOHR, strict=True)
        sites = [Site(chemical_symbols[int(z)], bool(z and not core), r) for z, core, r in atoms]
    return data, Frame(sites, unit="angstrom")


def read_mol2(text: str) -> list[Frame]:
    # IOData drops a charge that status bits follow, and a damaged record after the first.
    lines = (" ".join(line.split()[:9]) for line in text.split("\n"))
    frames = []
    for record in "\n".join(lines).split("@<TRIPOS>MOLECULE")[1:]:
        head, mark, rows = record.partition("@<TRIPOS>ATOM")
        rows = rows.partition("@")[0]
        # IOData would warn of atom names and bond types that it does not know. Neither is used.
        unnamed = re.sub(r"(?m)^(\S+) \S+", r"\1 H", rows)
        data, frame = _load(f"@<TRIPOS>MOLECULE{head}{mark}{unnamed}", "mol2", "Tripos mol2")
        if len(re.findall(r"^\d", rows, re.M)) != data.natom:
            raise InputError(
                f"The mol2 count of {data.natom} atoms is not that listed; correct it."
            )
        # As an atom's name, "CA" may be carbon or calcium. The type is the better guide.
        assign_elements(frame, data.atffparams["attypes"])
        frame.sources["formula"] = "the atom types"
        if (charges := data.atcharges["mol2charges"]).any():
            frame.suggest(charges, None)
            frame.sources["charge"] = "the sum of the partial charges"
        note_remarks(frame, data.title, is_title=True)
        frame.may_lack_hydrogens = True
        frames.append(frame)
    return frames


def read_molden(text: str) -> list[Frame]:
    section = re.search(r"^[ \t]*(\[atoms\][^\[]*)", text, re.I | re.M)
    if not section:
        raise InputError("This Molden file has no [Atoms] section; convert it to XYZ.")
    heading, *rows = filter(None, map(str.split, section[1].split("\n")))
    for row in rows:  # IOData takes plain symbols only, and knows a ghost by its zero
        row[0], ghost = element(row[0]) or (row[0], False)
        row[2:3] = ["0"] if ghost else row[2:3]
    atoms = "\n".join(" ".join(row) for row in (["[Molden Format]"], heading, *rows))
    data, frame = _load(atoms + _ONE_ORBITAL, "molden", "Molden")
    if data.natom != len(rows):
        raise InputError(f"Atom {data.natom + 1} of this Molden file lacks six fields; mend it.")
    # Core potentials and unlisted orbitals hide the charge, so only a neutral singlet is known.
    occupations = [float(x) for x in re.findall(r"occup *= *(\d+\.?\d*)", text, re.I)]
    if occupations and abs(sum(occupations) - data.atcorenums.sum()) > 0.1:
        frame.unread["charge"] = "the occupations"
    if any(0.5 < occupation < 1.5 for occupation in occupations):
        frame.unread["spin"] = "the occupations"
    if not section[1].rstrip(" \t").endswith("\n"):
        frame.doubts.append("No line end closes the atoms; is the file cut short?")
    if re.search(r"^[ \t]*\[cell\]", text, re.I | re.M):
        frame.doubts.append("The [Cell] of this Molden file is not read; use extended XYZ for it.")
    return [frame]


def read_fchk(text: str) -> list[Frame]:
    data, frame = _load(text, "fchk", "a formatted checkpoint")
    if any(site.symbol not in ATOMIC_NUMBERS for site in frame.sites):
        frame.doubts.append("The ghost atoms of this checkpoint have no element; add them again.")
    state = {"charge": round(data.charge, 3), "unpaired": round(data.spinpol, 3)}
    frame.state(state, "the checkpoint")
    return [frame]
