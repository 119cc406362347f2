"""Derivatives of the Coulomb and exchange energies, from exact or fitted integrals."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg
from jaxtyping import Float
from pyscf import df, gto, lib
from pyscf.scf import jk

from gfjax.dft.gaussian.nuclear.forms import Form, factored
from gfjax.dft.gaussian.nuclear.frame import Frame, atoms_of_functions, sum_by_atom

Densities = Float[np.ndarray, "spin functions functions"]
Moves = Float[np.ndarray, "2 atoms 3"]  # for J and for K
Fitted = Float[np.ndarray, "fit rest"]

_CHUNK = 1_500_000  # derivative integrals held at a time


@dataclasses.dataclass(frozen=True)
class TwoElectron(Form):
    """move₀·∇J(ΣA, ΣB) + move₁·Σₛ∇K(Aₛ, Bₛ).

    J is A_μν (μν|λσ) B_λσ, and K is A_μσ (μν|λσ) B_νλ. `omega` screens 1/r as in PySCF.
    """

    exchange: bool
    omega: float = 0.0
    axes = (".a.", ".ff", ".ff")

    def fill(self, frame: Frame, slot: int, operands: Sequence[np.ndarray]) -> None:
        moves, a, b = (x if i in (0, slot) else (x + x.mT) / 2 for i, x in enumerate(operands))
        mol = frame.mol.copy().set(omega=self.omega)
        integrals: _Exact | _Fitted = _Exact(mol, self.exchange)
        if frame.auxmol is not None:
            integrals = _Fitted(mol, frame.auxmol.copy().set(omega=self.omega), self.exchange)
        if slot == 0:
            moves[:] = integrals.gradients(a, b)
        else:
            operands[slot][:] = integrals.potentials(moves, b if slot == 1 else a)


class _Exact:
    def __init__(self, mol: gto.Mole, exchange: bool) -> None:
        self.mol, self.exchange = mol, exchange

    def gradients(self, a: Densities, b: Densities) -> Moves:
        result = np.zeros((2, self.mol.natm, 3))
        for atom, halves in self._halves(b):
            result[:, atom] = 2 * np.einsum("ksxmn,smn->kx", halves, a)
        return result

    def potentials(self, moves: Moves, b: Densities) -> Densities:
        half = np.zeros_like(b)
        for atom, halves in self._halves(b):
            half += np.einsum("ksxmn,kx->smn", halves, moves[:, atom])
        return half + half.mT

    def _halves(self, b: Densities) -> Iterator[tuple[int, np.ndarray]]:
        """For each atom, H[J or K, spin, x] such that H + Hᵀ is the derivative of that matrix."""
        total = b.sum(axis=0)
        for atom, (first, last, start, stop) in enumerate(self.mol.aoslice_by_atom()):
            if first == last:
                continue
            own = slice(start, stop)
            scripts, densities = ["ijkl,ji->s1kl", "ijkl,lk->s1ij"], [total[:, own], total]
            for block in b if self.exchange else ():
                scripts += ["ijkl,li->s1kj", "ijkl,jk->s1il"]
                densities += [block[:, own], block]
            shells = (first, last, *(0, self.mol.nbas) * 3)
            parts = jk.get_jk(
                self.mol, densities, scripts, "int2e_ip1", "s2kl", 3, shls_slice=shells
            )
            halves = np.zeros((2, len(b), 3, *total.shape))
            targets = [halves[0], *halves[1]]
            for target, whole, rows in zip(targets, parts[::2], parts[1::2], strict=False):
                target -= whole
                target[..., own, :] -= rows
            yield atom, halves


class _Metric:
    """V⁺, the inverse of the metric without the directions that the fit dropped."""

    def __init__(self, auxmol: gto.Mole) -> None:
        metric = auxmol.intor("int2c2e", hermi=1)
        self.kept = self.dropped = np.zeros((len(metric), 0))
        self.turning = np.zeros((0, 0))  # of V⁺ as kept directions mix with dropped ones
        try:
            self.lower = scipy.linalg.cholesky(metric, lower=True)
        except scipy.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(metric)
            keep = values > df.incore.LINEAR_DEP_THR
            self.lower, self.values = None, values[keep, None]
            self.kept, self.dropped = vectors[:, keep], vectors[:, ~keep]
            self.turning = 1 / (self.values * (self.values - values[~keep]))

    def solve(self, t: Fitted) -> Fitted:
        if self.lower is None:
            return self.kept @ (self.kept.T @ t / self.values)
        return scipy.linalg.cho_solve((self.lower, True), t, check_finite=False)

    def change(self, dv: np.ndarray, t: Fitted) -> Fitted:
        """d(V⁺) t."""
        mixing = self.turning * (self.kept.T @ dv @ self.dropped)
        turned = self.kept @ (mixing @ (self.dropped.T @ t))
        turned += self.dropped @ (mixing.T @ (self.kept.T @ t))
        return turned - self.solve(dv @ self.solve(t))

    def weight(self, s: Fitted, t: Fitted, solved_s: Fitted, solved_t: Fitted) -> np.ndarray:
        """W, such that tr(sᵀ d(V⁺) t) = W·dV."""
        mixed = sum((self.kept.T @ x) @ (self.dropped.T @ y).T for x, y in ((s, t), (t, s)))
        return self.kept @ (self.turning * mixed) @ self.dropped.T - solved_s @ solved_t.T


class _Fitted:
    """(μν|λσ) = I_μν,P V⁺_PQ I_λσ,Q. A fitting function's derivative is minus those of the pair."""

    def __init__(self, mol: gto.Mole, auxmol: gto.Mole, exchange: bool) -> None:
        self.mol, self.auxmol, self.exchange = mol, auxmol, exchange
        self.metric, self.fit = _Metric(auxmol), int(auxmol.nao_nr())

    def gradients(self, a: Densities, b: Densities) -> Moves:
        same = np.array_equal(a, b)
        totals = np.stack([a.sum(axis=0), b.sum(axis=0)][: 1 if same else 2])
        left = [factored(block) for block in a] if self.exchange else []
        right = left if same or not self.exchange else [factored(block) for block in b]
        sides = list(zip(left, right, strict=True))
        charges = np.empty((self.fit, len(totals)))
        pairs = [np.empty((self.fit, len(s), len(t))) for (_, s), (_, t) in sides]
        for fit, integrals in self._integrals():
            charges[fit] = np.tensordot(integrals, totals, ((1, 2), (1, 2)))
            for pair, ((x, _), (y, _)) in zip(pairs, sides, strict=True):
                pair[fit] = x.T @ _times(integrals, y)

        solved = self.metric.solve(charges)
        weights = np.zeros((2, self.fit, self.fit))
        weights[0] = self.metric.weight(
            charges[:, :1], charges[:, -1:], solved[:, :1], solved[:, -1:]
        )
        for pair, ((_, s), (_, t)) in zip(pairs, sides, strict=True):
            flat, scale = pair.reshape(self.fit, -1), np.outer(s, t).ravel()
            z = self.metric.solve(flat)
            weights[1] += self.metric.weight(flat, flat * scale, z, z * scale)
            flat[:] = z * scale

        on_fit = -np.einsum("xpq,kpq->kxp", self.auxmol.intor("int2c2e_ip1"), weights + weights.mT)
        on_basis = np.zeros((2, 3, self.mol.nao_nr()))
        for fit, slopes in self._slopes():
            rows = np.zeros((2, *slopes.shape[:3]))
            for total, z in zip(totals, solved[fit].T[::-1] * (2 if same else 1), strict=True):
                rows[0] += z[:, None] * np.einsum("xpnm,nm->xpm", slopes, total)
            for pair, ((x, _), (y, _)) in zip(pairs, sides, strict=True):
                half = _times(x @ pair[fit], y.T)
                rows[1] += np.einsum("xpnm,pnm->xpm", slopes, 2 * half if same else half + half.mT)
            on_fit[..., fit] += 2 * rows.sum(axis=3)
            on_basis -= 2 * rows.sum(axis=2)
        return sum_by_atom(self.mol, on_basis) + sum_by_atom(self.auxmol, on_fit)

    def potentials(self, moves: Moves, b: Densities) -> Densities:
        total, functions = b.sum(axis=0), self.mol.nao_nr()
        of_basis, of_fit = (moves[:, atoms_of_functions(m)] for m in (self.mol, self.auxmol))
        dv = -np.einsum("xpq,kpx->kpq", self.auxmol.intor("int2c2e_ip1"), of_fit)
        dv += dv.mT
        factors = [factored(block) for block in b] if self.exchange else []
        charges, d_charges = np.empty((2, self.fit, 1))
        halves = [np.empty((2, self.fit, functions, len(s))) for _, s in factors]  # I L, and dI L
        for fit, integrals in self._integrals():
            charges[fit, 0] = np.tensordot(integrals, total)
            for half, (x, _) in zip(halves, factors, strict=True):
                half[0, fit] = _times(integrals, x)

        solved, result = self.metric.solve(charges)[:, 0], np.zeros_like(b)
        for fit, slopes in self._slopes():
            relative = of_fit[:, fit, None] - of_basis[:, None]
            changes = np.einsum("xpnm,kpmx->kpnm", slopes, relative[: 1 + self.exchange])
            changes += changes.mT
            d_charges[fit, 0] = np.tensordot(changes[0], total)
            result += np.tensordot(solved[fit], changes[0], 1)
            for half, (x, _) in zip(halves, factors, strict=True):
                half[1, fit] = _times(changes[1], x)

        d_solved = (self.metric.solve(d_charges) + self.metric.change(dv[0], charges))[:, 0]
        for fit, integrals in self._integrals():
            result += np.tensordot(d_solved[fit], integrals, 1)
        for block, half, (_, s) in zip(result, halves, factors, strict=False):
            plain, changed = half.reshape(2, self.fit, -1)
            z = 2 * self.metric.solve(changed) + self.metric.change(dv[1], plain)
            block += np.tensordot(half[0] * s, z.reshape(half[0].shape), ((0, 2), (0, 2)))
        return (result + result.mT) / 2

    def _integrals(self) -> Iterator[tuple[slice, Float[np.ndarray, "fit functions functions"]]]:
        for fit, packed in self._chunks("int3c2e", "s2ij"):
            yield fit, lib.unpack_tril(packed.T)

    def _slopes(self) -> Iterator[tuple[slice, Float[np.ndarray, "3 fit functions functions"]]]:
        """(∇μ ν|P) at [x, P, ν, μ]."""
        for fit, slopes in self._chunks("int3c2e_ip1", "s1"):
            yield fit, slopes.transpose(0, 3, 2, 1)

    def _chunks(self, name: str, symmetry: str) -> Iterator[tuple[slice, np.ndarray]]:
        offsets, each = self.auxmol.ao_loc_nr().astype(int), 3 * int(self.mol.nao_nr()) ** 2
        edges = [*np.flatnonzero(np.diff(offsets[:-1] * each // _CHUNK, prepend=-1)), -1]
        scratch = np.empty(each * np.diff(offsets[edges]).max())
        for start, stop in itertools.pairwise([*edges[:-1], self.auxmol.nbas]):
            shells = (0, self.mol.nbas, 0, self.mol.nbas, start, stop)
            chunk = df.incore.aux_e2(
                self.mol, self.auxmol, name, symmetry, out=scratch, shls_slice=shells
            )
            yield slice(offsets[start], offsets[stop]), chunk


def _times(stack: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`stack @ matrix` as one product."""
    return np.tensordot(stack, matrix, 1)
