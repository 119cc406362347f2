"""The non-local part of GTH potentials.

PySCF's own code for it warns of integrals that its table omits, and only a swap of the process's
warning filters could hide that. It does not warn when told how many components they have.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from pyscf import gto

_OVERLAPS = ("int1e_ovlp", "int1e_r2_origi", "int1e_r4_origi")
_SLOPES = ("int1e_ipovlp", "int1e_r2_origi_ip2", "int1e_r4_origi_ip2")


class Channel(NamedTuple):
    """The projectors of one atom and one angular momentum: a shell times 1, r² and r⁴."""

    shell: gto.Mole
    coupling: Float[np.ndarray, "powers powers"]

    @property
    def atom(self) -> int:
        return int(self.shell.bas_atom(0))

    def overlaps(self, mol: gto.Mole) -> Float[np.ndarray, "powers m functions"]:
        names = _OVERLAPS[: len(self.coupling)]
        return np.stack([gto.intor_cross(name, self.shell, mol, comp=1) for name in names])

    def slopes(self, mol: gto.Mole) -> Float[np.ndarray, "powers 3 m functions"]:
        """The overlaps with the gradients of the basis functions."""
        names = _SLOPES[: len(self.coupling)]
        slopes = np.stack([gto.intor_cross(name, self.shell, mol, comp=3) for name in names])
        slopes[0] *= -1  # this integral has the gradient on the projector
        return slopes


def channels(mol: gto.Mole) -> Iterator[Channel]:
    if not mol._pseudo:
        return
    from pyscf.pbc.gto.pseudo import pp_int  # late, since it imports all of PySCF's periodic code

    shells, couplings = pp_int.fake_cell_vnl(mol)
    for index, coupling in enumerate(couplings):
        yield Channel(shells.copy(deep=False).set(_bas=shells._bas[index : index + 1]), coupling)


def projector_matrix(mol: gto.Mole) -> Float[np.ndarray, "functions functions"]:
    matrix = np.zeros((mol.nao_nr(),) * 2)
    for channel in channels(mol):
        overlaps = channel.overlaps(mol)
        matrix += np.tensordot(overlaps, np.tensordot(channel.coupling, overlaps, 1), ((0, 1),) * 2)
    return matrix


def without_projectors(mol: gto.Mole) -> gto.Mole:
    """A copy whose GTH potentials have only their local part."""
    local = {symbol: [*potential[:4], 0] for symbol, potential in mol._pseudo.items()}
    return mol.copy(deep=False).set(_pseudo=local, _env=mol._env.copy())
