"""From the keywords of `gaussian_problem` to the PySCF object that means the same."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from pyscf import dft, gto, scf

from gfjax._support.devices import Share, replicated
from gfjax._support.errors import InputError
from gfjax.dft.electrons import Electrons
from gfjax.dft.gaussian.bases.fitting import default_fitting, named_fitting
from gfjax.dft.gaussian.bases.library import Loaded
from gfjax.dft.gaussian.bases.mole import built_copy, check_mole, is_mole, make_mole
from gfjax.dft.gaussian.build import build
from gfjax.dft.gaussian.guess import check_guess
from gfjax.dft.gaussian.hamiltonian_settings import with_hamiltonian
from gfjax.dft.gaussian.method import apply_functional
from gfjax.dft.gaussian.set_aside import SetAside
from gfjax.dft.gaussian.solvent import with_solvent
from gfjax.dft.gaussian.splitting import split_problem
from gfjax.dft.xc import Functional, resolve_functional
from gfjax.geometry.molecule import Molecule, electrons_by_spin, whole_number


class Recipe(NamedTuple):
    """All that a problem is built from, checked, before any integral."""

    mean_field: Any
    functional: Functional
    molecule: Molecule
    electrons: Electrons

    def build(self) -> Any:
        return self.electrons.fill(build(self.mean_field, self.functional, self.molecule))

    def build_over(self, mesh: Mesh) -> Any:
        """As `shard` would split it. Each process of the mesh builds only its own share."""
        if not vars(self.mean_field).get("with_df"):
            raise InputError("devices needs density fitting; for exact integrals, use shard.")
        owners = [device.process_index for device in mesh.devices]
        is_uneven = len({owners.count(process) for process in range(jax.process_count())}) > 1
        if mesh.is_multi_process and is_uneven:
            raise InputError("devices must have as many of each process's; give jax.devices().")
        share = Share(mesh)
        problem = build(self.mean_field, self.functional, self.molecule, share=share)
        problem = replicated(share.as_on_first(split_problem(problem, mesh, is_share=True)), mesh)
        return replicated(share.as_on_first(self.electrons.fill(problem)), mesh)

    @property
    def departs_from_pyscf(self) -> bool:
        """Whether a basis or a potential is other than what PySCF would make of the same names."""
        mol, fitting = self.mean_field.mol, vars(self.mean_field).get("with_df")
        tables = mol.basis, mol.ecp, mol.pseudo, fitting and fitting.auxbasis
        entries = (x for table in tables if isinstance(table, dict) for x in table.values())
        return any(isinstance(x, Loaded) for x in entries)


def recipe(system: Any, **given: Any) -> Recipe:
    """`given` holds every keyword of `gaussian_problem`. A Mole is left as it was."""
    electrons = Electrons.among(given)
    molecule = electrons.load(system, given)
    functional = resolve_functional(given["xc"])
    if not 0 <= whole_number(level := given["grid_level"], "grid_level") <= 9:
        raise InputError(f"grid_level is {level}; give a level from 0 to 9.")
    if is_mole(system):
        mol = built_copy(system)
    else:
        mol = make_mole(molecule, given["basis"], functional, given["ecp"], given["pseudo"])
    check_mole(mol)
    molecule = _with_state(molecule, mol, spin_is_free=is_mole(system) and system.spin is None)
    mol.charge, mol.spin, mol.symmetry, mol.verbose = molecule.charge, molecule.spin, False, 0

    two_blocks = electrons.needs_two_blocks(molecule)
    # For a user's functional, a name of the same kind, by which PySCF picks the fitting basis
    name = functional.pyscf_name or ("pbe0" if functional.has_exact_exchange else "pbe")
    if functional.pyscf_name == "hf":
        mf = (scf.uhf.UHF if two_blocks else scf.hf.RHF)(mol)
    else:
        mf = (dft.uks.UKS if two_blocks else dft.rks.RKS)(mol, xc=name)
        mf.grids.level = int(level)
    mf = _fitted(
        mf, given["density_fit"], given["xc"] if given["xc"] == "LDA,VWN" else name, functional
    )
    apply_functional(mf, functional)
    mf = with_hamiltonian(mf, given["x2c"], given["point_charges"], given["hcore"])
    mf = with_solvent(mf, given["solvent"], given["solvent_model"])
    mf.init_guess = check_guess(given["guess"])
    if is_mole(system):
        mf._set_aside = SetAside(system.symmetry or False, chkfile=True)
    return Recipe(mf, functional, molecule, electrons)


def _with_state(molecule: Molecule, mol: gto.Mole, spin_is_free: bool) -> Molecule:
    """With the charge and spin settled, and checked against the electrons that the cores leave."""
    neutral = int(mol.atom_charges().sum())
    charge = (molecule.charge or 0) if mol._nelectron is None else int(neutral - mol.nelectron)
    spin = molecule.spin or ((neutral - charge) % 2 if spin_is_free else 0)
    electrons_by_spin(neutral, charge, spin)
    return dataclasses.replace(molecule, charge=charge, spin=spin)


def _fitted(mf: Any, choice: Any, xc: str, functional: Functional) -> Any:
    is_switch = choice is None or isinstance(choice, bool | np.bool_)
    if is_switch and not choice:
        return mf
    exchange = functional.has_exact_exchange
    if is_switch:
        return mf.density_fit(default_fitting(mf.mol, xc, exchange))
    return mf.density_fit(named_fitting(mf.mol, choice, exchange))
