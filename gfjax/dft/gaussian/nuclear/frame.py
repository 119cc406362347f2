"""A problem's PySCF objects at any positions, and what keeps some problems from moving."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np
import scipy.spatial
from jaxtyping import Float, Int
from pyscf import dft, gto, lib, scf

from gfjax._support.errors import InputError
from gfjax._support.facts import look_up
from gfjax.dft.gaussian.one_electron import nuclear_energy_setting

if TYPE_CHECKING:
    from gfjax.dft.gaussian.problem import Origin

_PARTITIONS = (dft.gen_grid.original_becke, dft.gen_grid.stratmann)
_SIZE_RULES = (None, dft.radi.treutler_atomic_radii_adjust, dft.radi.becke_atomic_radii_adjust)


class Grid(NamedTuple):
    points: Float[np.ndarray, "3 points"]
    weights: Float[np.ndarray, " points"]
    volumes: Float[np.ndarray, " points"]  # the weights of the atomic grids
    owners: Int[np.ndarray, " points"]  # ascending
    settings: Any


class Frame:
    """What a problem was built from, with the atoms at `positions`."""

    def __init__(self, origin: "Origin", positions: Float[np.ndarray, "atoms 3"]) -> None:
        from gfjax.dft.gaussian.build import blank_copy

        self._built, self._grids = origin, dict[str, Grid]()
        mf = blank_copy(origin.mean_field)
        positions = np.array(positions, float)[: mf.mol.natm]  # a stack pads them
        self.mol = mf.mol.set(unit="bohr").set_geom_(positions)
        self.mean_field = mf.reset(self.mol)
        if hasattr(mf, "grids"):
            mf.small_rho_cutoff = 0  # or the number of points would depend on the geometry

    @functools.cached_property
    def origin(self) -> "Origin":
        old, positions = self._built, self.mol.atom_coords()
        centres = slice(None)
        if len(positions) != len(old.molecule.symbols):  # bond functions have centres of their own
            tree = scipy.spatial.KDTree(old.mean_field.mol.atom_coords())
            centres = tree.query(old.molecule.positions)[1]
        return dataclasses.replace(
            old,
            molecule=dataclasses.replace(old.molecule, positions=positions[centres]),
            mean_field=self.mean_field,
            settings=old.settings | {"positions": positions.tolist()},
            held={},
        )

    @functools.cached_property
    def auxmol(self) -> gto.Mole | None:
        from gfjax.dft.gaussian.build import fitting_mole

        return fitting_mole(self.mean_field)

    def grid(self, name: str) -> Grid:
        """The grid whose settings the mean field holds under this name."""
        if name not in self._grids:
            built = getattr(self.mean_field, name).copy().build(sort_grids=False)
            real = built.atm_idx >= 0
            self._grids[name] = Grid(
                points=np.ascontiguousarray(built.coords[real].T),
                weights=built.weights[real],
                volumes=built.quadrature_weights[real],
                owners=built.atm_idx[real],
                settings=built,
            )
        return self._grids[name]


def frame_at(key: Any, positions: Any) -> Frame:
    """For a host callback. The several callbacks of one derivative share a frame."""
    return _frame_at(np.asarray(key).tobytes(), np.asarray(positions, float).tobytes())


@functools.lru_cache(maxsize=2)
def _frame_at(key: bytes, positions: bytes) -> Frame:
    return Frame(movable_origin(key), np.frombuffer(positions).reshape(-1, 3))


def movable_origin(key: bytes) -> "Origin":
    _check_movable(key)
    return look_up(np.frombuffer(key, np.uint32))


def atoms_of_functions(mol: gto.Mole) -> Int[np.ndarray, " functions"]:
    return np.repeat(mol._bas[:, gto.ATOM_OF], np.diff(mol.ao_loc_nr()))


def sum_by_atom(
    mol: gto.Mole, values: Float[np.ndarray, "*rest 3 functions"]
) -> Float[np.ndarray, "*rest atoms 3"]:
    return (np.arange(mol.natm)[:, None] == atoms_of_functions(mol)) @ values.mT


def refuse(part: str, remedy: str) -> NoReturn:
    raise InputError(f"gfjax has no derivative in the positions for {part}; {remedy}.")


@functools.lru_cache(maxsize=64)
def _check_movable(key: bytes) -> None:
    origin = look_up(np.frombuffer(key, np.uint32))
    mf = origin.mean_field
    if setting := nuclear_energy_setting(mf):
        refuse(setting, "leave it out, and add your own term to the energy and the forces")
    if "get_hcore" in origin.held:
        refuse("a replaced get_hcore", "use with_field or point charges instead")
    if x2c := getattr(mf, "with_x2c", None):
        if x2c.basis is not None:
            refuse("X2C in a basis of its own", "leave with_x2c.basis unset")
        if getattr(mf, "mm_mol", None) is not None:
            refuse("X2C among point charges", "drop one of the two")
    if origin.held and not _holds_its_own_integrals(origin):
        refuse("two-electron integrals given as arrays", "clear _eri or _cderi")
    if origin.settings["grid_level"] is None:
        return
    for name in ("grids", "nlcgrids"):
        grids = getattr(mf, name)
        if grids.becke_scheme not in _PARTITIONS or grids.radii_adjust not in _SIZE_RULES:
            refuse("this partition of the grid", "use PySCF's default, or Stratmann's")
        if grids.coords is not None and not _is_made_from_settings(origin, name):
            refuse("a grid of given points", f"describe it by {name}.level or {name}.atom_grid")


def _holds_its_own_integrals(origin: "Origin") -> bool:
    """Whether they are just what an earlier run left, by the Coulomb matrix of some density."""
    mol = origin.mean_field.mol
    probe = np.random.default_rng(0).normal(size=(mol.nao_nr(),) * 2)
    probe += probe.T
    if "_eri" in origin.held:
        held = scf.hf.dot_eri_dm(origin.held["_eri"], probe, hermi=1, with_k=False)[0]
    else:
        factors = origin.held["_cderi"]
        held = lib.unpack_tril(
            factors @ lib.pack_tril(2 * probe - np.diag(np.diag(probe))) @ factors
        )
    own = Frame(origin, mol.atom_coords()).mean_field.get_j(dm=probe)
    return bool(np.abs(held - own).max() < 1e-8 * np.abs(own).max())


def _is_made_from_settings(origin: "Origin", name: str) -> bool:
    mf = origin.mean_field
    given, made = getattr(mf, name), Frame(origin, mf.mol.atom_coords()).grid(name)
    used = given.weights != 0
    tree = scipy.spatial.KDTree(np.column_stack([made.points.T, made.weights]))
    gaps, _ = tree.query(
        np.column_stack([given.coords, given.weights])[used], distance_upper_bound=1e-8
    )
    is_whole = used.sum() == np.count_nonzero(made.weights) or mf.small_rho_cutoff > 1e-20
    return bool(is_whole and np.isfinite(gaps).all())
