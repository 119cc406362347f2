"""A molecule as the text of each format. Positions are in Å; the spin counts unpaired electrons."""

import json

from ase.data import atomic_numbers

from gfjax.geometry.molecule import BOHR

BOX = 40.0


def rows(labels, positions, form="{} {:.6f} {:.6f} {:.6f}"):
    atoms = enumerate(zip(labels, positions, strict=True), 1)
    return "".join(form.format(label, *r, i=i) + "\n" for i, (label, r) in atoms)


def xyz(labels, positions, charge, spin):
    return f"{len(labels)}\n{charge} {spin + 1}\n{rows(labels, positions)}"


def extended_xyz(labels, positions, charge, spin):
    comment = f"Properties=species:S:1:pos:R:3 charge={charge} unpaired={spin} units=bohr"
    return f"{len(labels)}\n{comment}\n{rows(labels, positions / BOHR)}"


def tinker(labels, positions, charge, spin):
    return f"{len(labels)} title\n" + rows(labels, positions, "{i} {} {:.6f} {:.6f} {:.6f} 5 1")


def molfile(labels, positions, charge, spin):
    atoms = rows(labels, positions, "{1:10.4f}{2:10.4f}{3:10.4f} {0:3} 0  0  0  0  0 15")
    return f"\n  program           3D\n\n{len(labels):3}  0  0  0999 V2000\n{atoms}M  END\n"


def sdf(labels, positions, charge, spin):
    items = f"> <charge>\n{charge}\n\n> <multiplicity>\n{spin + 1}\n\n$$$$\n"
    return molfile(labels, positions, charge, spin) + items


def zmatrix(labels, positions, charge, spin):
    return f"{charge} {spin + 1}\n{rows(labels, positions)}"


def gaussian(labels, positions, charge, spin):
    return f"# hf\n\ntitle\n\n{zmatrix(labels, positions, charge, spin)}\n"


_PDB = "HETATM{i:5}  {0:3} LIG A   1    {1:8.3f}{2:8.3f}{3:8.3f}  1.00  0.00"


def pdb(labels, positions, charge, spin):
    return rows([label.upper() for label in labels], positions, _PDB + "{0:>12}") + "END\n"


def pdb_names(labels, positions, charge, spin):
    return rows(labels, positions, _PDB) + "END\n"


def gro(labels, positions, charge, spin):
    atoms = rows(labels, positions / 10, "    1LIG  {:>5}{i:5}{:8.3f}{:8.3f}{:8.3f}")
    return f"title\n{len(labels)}\n{atoms}" + f"{BOX / 10:10.5f}" * 3 + "\n"


def mol2(labels, positions, charge, spin):
    atoms = rows(labels, positions, "{i} A{i} {1:.4f} {2:.4f} {3:.4f} {0} 1 LIG 0.0")
    return f"@<TRIPOS>MOLECULE\ntitle\n{len(labels)} 0\nSMALL\n\n@<TRIPOS>ATOM\n{atoms}"


def cif(labels, positions, charge, spin, key="type_symbol"):
    text = "data_a\n" + "".join(f"_cell_length_{x} {BOX}\n" for x in "abc")
    text += "".join(f"_cell_angle_{x} 90\n" for x in ("alpha", "beta", "gamma"))
    text += "loop_\n" + "".join(f"_atom_site_{x}\n" for x in (key, "fract_x", "fract_y", "fract_z"))
    return text + rows(labels, positions / BOX)


def mmcif(labels, positions, charge, spin):
    keys = "id type_symbol label_atom_id label_alt_id label_comp_id label_asym_id auth_seq_id"
    keys += " Cartn_x Cartn_y Cartn_z occupancy B_iso_or_equiv"
    atoms = rows(labels, positions, "{i} {0} {0}{i} . LIG A 1 {1:.3f} {2:.3f} {3:.3f} 1 0")
    return "data_a\nloop_\n" + "".join(f"_atom_site.{key}\n" for key in keys.split()) + atoms


def turbomole(labels, positions, charge, spin, unit=""):
    atoms = rows(map(str.lower, labels), positions / (1 if unit else BOHR), "{1} {2} {3} {0}")
    return f"$coord {unit}\n{atoms}$eht charge={charge} unpaired={spin}\n$end\n"


def orca(labels, positions, charge, spin):
    return f"! HF Bohrs\n* xyz {zmatrix(labels, positions / BOHR, charge, spin)}*\n"


def psi4(labels, positions, charge, spin):
    return f"molecule {{\n{zmatrix(labels, positions, charge, spin)}}}\nenergy('scf')\n"


def qchem(labels, positions, charge, spin):
    atoms = zmatrix(labels, positions / BOHR, charge, spin)
    return f"$molecule\n{atoms}$end\n$rem\ninput_bohr = true\n$end\n"


def nwchem(labels, positions, charge, spin):
    atoms = rows(labels, positions / BOHR)
    return f"charge {charge}\ngeometry units au\n{atoms}end\ndft\n mult {spin + 1}\nend\n"


def qcschema(labels, positions, charge, spin):
    atoms = {"symbols": list(labels), "geometry": (positions / BOHR).ravel().tolist()}
    state = {"molecular_charge": float(charge), "molecular_multiplicity": spin + 1}
    return json.dumps({"schema_name": "qcschema_input", "molecule": atoms | state})


def cjson(labels, positions, charge, spin):
    atoms = {"elements": {"number": [atomic_numbers[label] for label in labels]}}
    atoms["coords"] = {"3d": positions.ravel().tolist()}
    state = {"totalCharge": charge, "totalSpinMultiplicity": spin + 1}
    return json.dumps({"chemicalJson": 1, "atoms": atoms, "properties": state})


def molden(labels, positions, charge, spin):
    named = [f"{label} {i} {atomic_numbers[label]}" for i, label in enumerate(labels, 1)]
    return f"[Molden Format]\n[Atoms] Angs\n{rows(named, positions)}"


WITH_STATE = {
    "xyz": ("xyz", xyz),
    "extended xyz": ("xyz", extended_xyz),
    "sdf": ("sdf", sdf),
    "zmatrix": ("zmat", zmatrix),
    "gaussian": ("gjf", gaussian),
    "turbomole": ("coord", turbomole),
    "turbomole angs": ("tmol", lambda *molecule: turbomole(*molecule, unit="angs")),
    "orca": ("inp", orca),
    "psi4": ("in", psi4),
    "qchem": ("in", qchem),
    "nwchem": ("nw", nwchem),
    "qcschema": ("json", qcschema),
    "cjson": ("cjson", cjson),
}
FORMS = WITH_STATE | {
    "tinker": ("xyz", tinker),
    "pdb": ("pdb", pdb),
    "pdb names": ("pdb", pdb_names),
    "gro": ("gro", gro),
    "mol2": ("mol2", mol2),
    "cif": ("cif", cif),
    "cif labels": ("cif", lambda *molecule: cif(*molecule, key="label")),
    "mmcif": ("cif", mmcif),
    "molden": ("molden", molden),
}
