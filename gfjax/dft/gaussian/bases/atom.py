"""A spherical model atom on a radial grid, which shows what a basis is good for.

Its electrons feel the nucleus or a core potential, the Hartree potential and Slater's exchange. It
is solved roughly, in milliseconds, since the faults looked for are gross.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from pyscf.data.elements import CONFIGURATION, ELEMENTS, charge
from pyscf.gto.ecp import core_configuration

Shells = list[Any]  # a basis for one element, as PySCF lists it
Radial = Float[np.ndarray, "... points"]

_R = np.geomspace(1e-6, 60, 300)
_WEIGHTS = _R**3 * math.log(_R[1] / _R[0])  # of ∫ r² dr
_OCCUPIED_MOMENTA = range(4)
_ITERATIONS, _MIXING = 12, 0.25  # which stops short of the neutral atom, so every state is bound
# What a basis must hold of a state: the outermost of its momentum, one below that, and a true 1s.
# experiments/basis_scan.py lists the shipped bases that fall short.
_LEAST_OUTER, _LEAST_INNER, _LEAST_1S = 0.5, 0.9, 0.985
_VALENCE_1S = 0.95  # even a single Gaussian can hold more
_COMPLETE = [[ell, [a, 1.0]] for ell in _OCCUPIED_MOMENTA for a in np.geomspace(0.01, 1e7, 26)]


class State(NamedTuple):
    ell: int
    radial: Radial
    electrons: float


@dataclasses.dataclass(frozen=True, eq=False)
class Atom:
    number: int
    ecp: Any = None  # in PySCF's form, as is the next
    gth: Any = None
    _known: dict[str, dict[int, float]] = dataclasses.field(default_factory=dict, repr=False)

    @property
    def valence(self) -> int:
        if self.gth:
            return int(sum(self.gth[0]))
        return self.number - (self.ecp[0] if self.ecp else 0)

    def lacks(self, shells: Shells) -> str | None:
        """The letter of a momentum whose deepest state the basis cannot hold, if there is one."""
        for ell, share in self.shares(shells).items() if self.number > 2 else ():
            least = _LEAST_INNER if self._electrons[ell] > 4 * ell + 2 else _LEAST_OUTER
            if ell == 0 and self.valence == self.number:
                least = _LEAST_1S - self._relativistic_loss
            if share < least:
                return "spdf"[ell]
        return None

    def lacks_core(self, shells: Shells) -> bool:
        """Whether the atom has all its electrons, and the basis is plainly a valence one."""
        is_whole = self.valence == self.number > 2 and not (self.ecp or self.gth)
        return is_whole and self.shares(shells)[0] < _VALENCE_1S - self._relativistic_loss

    def shares(self, shells: Shells) -> dict[int, float]:
        """For each occupied momentum, how much of its deepest state lies in the basis's span."""
        if (key := repr(shells)) not in self._known:
            deepest = {state.ell: _WEIGHTS * state.radial for state in self._exact_states[::-1]}
            self._known[key] = {
                ell: float(np.sum((_orthonormal(shells, ell)[0] @ deepest[ell]) ** 2))
                for ell in sorted(deepest)
            }
        return self._known[key]

    def fitting_error(self, shells: Shells, fitting: Shells, exchange: bool) -> float:
        """What the fitting basis misses of the Hartree energy, and of exact exchange, in Ha."""
        states = self.states(shells)
        error = _unfitted(_density(states)[None], fitting, 0)[0] / 2
        pairs = [(a, b) for a in states for b in states]
        for rank in range(2 * max(_OCCUPIED_MOMENTA) + 1 if exchange else 0):
            if coupled := [(a, b) for a, b in pairs if _coupling(a.ell, b.ell, rank)]:
                products = np.array([a.radial * b.radial for a, b in coupled])
                weights = [
                    a.electrons * b.electrons * _coupling(a.ell, b.ell, rank) for a, b in coupled
                ]
                error -= weights @ _unfitted(products, fitting, rank) / 4
        return abs(float(error))

    def states(self, shells: Shells) -> list[State]:
        """The occupied states that a basis has room for, deepest first for each momentum."""
        return self._solver(shells)(self._screening)

    def _solver(self, shells: Shells) -> Callable[[Radial], list[State]]:
        channels = []
        for ell, count in enumerate(self._electrons):
            values, slopes = _orthonormal(shells if count > 0 else [], ell)
            if len(values):
                filling = [min(rest, 4 * ell + 2) for rest in range(count, 0, -4 * ell - 2)]
                channels.append((ell, filling, values, self.hamiltonian(ell, values, slopes)))

        def solve(screening: Radial) -> list[State]:
            states: list[State] = []
            for ell, filling, values, bare in channels:
                _, vectors = np.linalg.eigh(bare + (values * (_WEIGHTS * screening)) @ values.T)
                states += map(State, [ell] * len(filling), vectors.T @ values, filling)
            return states

        return solve

    def hamiltonian(
        self, ell: int, values: Radial, slopes: Radial
    ) -> Float[np.ndarray, "functions functions"]:
        local = ell * (ell + 1) / (2 * _R**2) + self._local(ell)
        matrix = (slopes * _WEIGHTS) @ slopes.T / 2 + (values * _WEIGHTS * local) @ values.T
        if self.gth and ell < len(self.gth[5:]) and self.gth[5 + ell][1]:
            radius, count, coupling = self.gth[5 + ell][:3]
            powers = ell + 2 * np.arange(count)[:, None]
            projectors = _normalised(_R**powers * np.exp(-0.5 * (_R / radius) ** 2))
            overlaps = (values * _WEIGHTS) @ projectors.T
            matrix += overlaps @ np.array(coupling) @ overlaps.T
        return matrix

    def _local(self, ell: int) -> Radial:
        potential = -self.valence / _R
        if self.gth:
            x = _R / self.gth[1]
            polynomial = sum(c * x ** (2 * n) for n, c in enumerate(self.gth[3]))
            smoothing = np.array([math.erf(each) for each in x / math.sqrt(2)])
            return potential * smoothing + np.exp(-(x**2) / 2) * polynomial
        for channel, by_power in self.ecp[1] if self.ecp else ():
            for power, terms in enumerate(by_power if channel in (-1, ell) else ()):
                for exponent, weight, *_ in terms:
                    potential += weight * _R ** (power - 2) * np.exp(-exponent * _R**2)
        return potential

    @property
    def _relativistic_loss(self) -> float:
        """A basis contracted for a relativistic Hamiltonian holds this much less of our 1s."""
        return 0.1 * (self.number / 137) ** 2

    @property
    def _electrons(self) -> list[int]:
        """By angular momentum."""
        if self.gth:
            return [int(count) for count in self.gth[0][:4]]
        try:
            core = core_configuration(self.number - self.valence, ELEMENTS[self.number])
        except (RuntimeError, LookupError):  # not a core of whole shells
            return [min(self.valence, 2)]
        return [n - (4 * ell + 2) * core[ell] for ell, n in enumerate(CONFIGURATION[self.number])]

    @functools.cached_property
    def _screening(self) -> Radial:
        """The self-consistent Hartree and Slater exchange potentials, in a complete basis."""
        solve, screening = self._solver(_COMPLETE), np.zeros_like(_R)
        for _ in range(_ITERATIONS):
            density = _density(solve(screening))
            new = _coulomb(0) @ density / _WEIGHTS - np.cbrt(3 * density / (4 * np.pi**2))
            screening += _MIXING * (new - screening)
        return screening

    @functools.cached_property
    def _exact_states(self) -> list[State]:
        return self.states(_COMPLETE)


_ATOMS: dict[str, Atom] = {}


def model_atom(number: int, ecp: Any = None, gth: Any = None) -> Atom:
    """Solved once for each element and potential."""
    return _ATOMS.setdefault(repr((number, ecp or None, gth or None)), Atom(number, ecp, gth))


def atoms_of(mol: Any) -> dict[str, tuple[Atom, Shells]]:
    """The model and the basis of each label in a built Mole that has a nucleus and functions."""
    found = {}
    for label, index in {mol.atom_symbol(i): i for i in range(mol.natm)}.items():
        number = charge(label)
        if number and mol.atom_charge(index) > 0 and mol.atom_nshells(index):
            symbol = ELEMENTS[number]
            ecp, gth, shells = (
                table.get(label, table.get(symbol)) for table in (mol._ecp, mol._pseudo, mol._basis)
            )
            if shells:
                found[label] = model_atom(number, ecp, gth), shells
    return found


def _density(states: list[State]) -> Radial:
    """4π times the density."""
    return sum((state.electrons * state.radial**2 for state in states), np.zeros_like(_R))


def _functions(shells: Shells, ell: int) -> tuple[Radial, Radial]:
    """The normalised radial functions of one angular momentum, and their slopes."""
    values, slopes = [np.zeros((0, len(_R)))], [np.zeros((0, len(_R)))]
    for momentum, *rows in shells:
        if momentum == ell:
            table = np.array(rows[1:] if np.ndim(rows[0]) == 0 else rows, float)  # after a kappa
            a = table[:, :1]
            primitives = a ** (ell / 2 + 0.75) * _R**ell * np.exp(-np.minimum(a * _R**2, 300))
            values.append(table[:, 1:].T @ primitives)
            slopes.append(table[:, 1:].T @ (primitives * (ell / _R - 2 * a * _R)))
    norms = _norms(np.concatenate(values))
    return np.concatenate(values) / norms, np.concatenate(slopes) / norms


def _norms(values: Radial) -> Float[np.ndarray, "functions 1"]:
    return np.sqrt(values**2 @ _WEIGHTS + 1e-300)[:, None]


def _normalised(values: Radial) -> Radial:
    return values / _norms(values)


def _orthonormal(shells: Shells, ell: int) -> tuple[Radial, Radial]:
    values, slopes = _functions(shells, ell)
    x = _whitening((values * _WEIGHTS) @ values.T, 1e-8)
    return x @ values, x @ slopes


def _whitening(
    gram: Float[np.ndarray, "functions functions"], least: float
) -> Float[np.ndarray, "kept functions"]:
    scale = 1 / np.sqrt(np.diag(gram) + 1e-300)
    sizes, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    return (vectors[:, sizes > least] / np.sqrt(sizes[sizes > least])).T * scale


def _unfitted(densities: Radial, fitting: Shells, rank: int) -> Float[np.ndarray, " densities"]:
    """The Coulomb norm, squared, of what a fit leaves of each multipole density."""
    functions = _functions(fitting, rank)[0]
    potentials = functions @ _coulomb(rank)
    x = _whitening(potentials @ functions.T, 1e-12)
    rest = densities - (densities @ potentials.T @ x.T) @ (x @ functions)
    return np.sum(rest @ _coulomb(rank) * rest, axis=1)


@functools.cache
def _coulomb(rank: int) -> Float[np.ndarray, "points points"]:
    inner, outer = np.minimum.outer(_R, _R), np.maximum.outer(_R, _R)
    return (inner / outer) ** rank / outer * np.outer(_WEIGHTS, _WEIGHTS)


@functools.cache
def _coupling(*momenta: int) -> float:
    """The square of Wigner's 3j symbol with every m zero."""
    half, odd = divmod(sum(momenta), 2)
    if odd or max(momenta) > half:
        return 0.0
    central = math.prod(math.comb(2 * (half - ell), half - ell) for ell in momenta)
    return central / ((2 * half + 1) * math.comb(2 * half, half))
