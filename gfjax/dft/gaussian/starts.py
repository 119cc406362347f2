"""Chemically different starts for `search`, and hops from a minimum. All is NumPy."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from gfjax._support.errors import InputError
from gfjax.dft.gaussian.atoms import free_atoms, spherical_density
from gfjax.dft.gaussian.fock import LOCAL, Blocks, Ensemble, Matrices, RoughModel
from gfjax.dft.gaussian.guess import OUTER_S, TEMPERATURES, named_density
from gfjax.dft.gaussian.preconditioner import Preconditioner
from gfjax.dft.gaussian.sites import Pattern, Site, find_sites, random_pattern

Start = tuple[str, Preconditioner]

_COOLING = np.geomspace(0.1, 0.005, 10)  # Ha
_FRONTIER = 4  # orbitals on each side of the gap
_DRAWS = 30  # of patterns, among which one is chosen by how well it fits the charge and spin


class Explorer:
    """A molecule's settled, spin-averaged state, and the ways to depart from it."""

    def __init__(self, model: RoughModel, mf: Any, random: np.random.Generator) -> None:
        self.model, self.mf, self.random, self.blocks = model, mf, random, len(model.counts)
        mol, atoms = model.mol, free_atoms(model.mol, OUTER_S)
        self.atomic = spherical_density(atoms, np.zeros(mol.natm), mol.nao_nr()).sum(axis=0)[None]
        settled = model.settled(self.atomic, TEMPERATURES)
        self.settled = Ensemble(*(part.mean(axis=0, keepdims=True) for part in settled))
        self.sites = find_sites(model, atoms, self.settled)
        self.seen: set[str] = set()

    def starts(self) -> Iterator[Start]:
        """Polarised atoms, with a guess of another kind after every two."""
        others = self._guesses()
        for turn in itertools.count(1):
            yield (next(others, None) if turn % 3 == 0 else None) or self._polarised()

    def hops(self, u: Blocks) -> Iterator[Start]:
        """Changes to one or two open shells, and to the frontier orbitals, in turn."""
        projectors = u @ u.mT
        fock = self.model.fock(self.model.density(projectors), LOCAL)
        free = [site for site in self.sites.sites if site.is_free]
        while True:
            if free:
                yield self._repatterned(Ensemble(fock, projectors), free)
            yield self._mixed(Ensemble(fock, projectors))

    def _guesses(self) -> Iterator[Start]:
        for name in ("huckel", "cooled", "sap"):
            with contextlib.suppress(InputError):  # PySCF has not every guess for every element
                if name == "cooled":
                    cold = self.model.settled(self.atomic, _COOLING)
                    yield "smeared and cooled", self.model.fullest(cold)
                else:
                    density = named_density(self.mf, name)[: self.blocks]
                    yield f"{name} guess", self.model.aufbau(density)

    def _polarised(self) -> Start:
        sites = self.sites.sites
        chosen = [site for site in sites if site.is_free]
        bonded = [site for site in sites if not site.is_free and site.orbitals.shape[1] > 1]
        if len(bonded) <= 4 and self.random.random() < (0.25 if chosen else 0.5):
            chosen += bonded
        label, potential = self.sites.fragment_potential(self.random, self.blocks)
        if chosen:
            spin = self.model.counts[0] - self.model.counts[-1]
            patterns = self._fitting(chosen, sum(site.electrons for site in chosen), spin)
            label = ", ".join(pattern.label for pattern in patterns)
            potential = potential + sum(pattern.potential for pattern in patterns)
        return label, self._start(self.settled.order + potential)

    def _fitting(self, sites: list[Site], electrons: float, spin: float) -> list[Pattern]:
        """A pattern not yet tried, the more likely the nearer it is to these totals."""

        def misfit(patterns: list[Pattern]) -> float:
            held = sum(p.occupied.sum() for p in patterns) * 2 / self.blocks
            totals = abs(held - electrons) / 2 + abs(sum(p.moment for p in patterns) - spin)
            return totals + sum(p.strain for p in patterns) + 100 * (key(patterns) in self.seen)

        def key(patterns: list[Pattern]) -> str:
            return " ".join(pattern.label for pattern in patterns)

        draws = [
            [random_pattern(s, self.blocks, self.random) for s in sites] for _ in range(_DRAWS)
        ]
        best = min(draws, key=lambda patterns: misfit(patterns) - self.random.gumbel() / 2)
        self.seen.add(key(best))
        return best

    def _repatterned(self, state: Ensemble, free: list[Site]) -> Start:
        count = self.random.integers(1, min(len(free), 2) + 1)
        sites, held = [], []
        for index in sorted(self.random.choice(len(free), count, replace=False)):
            c = free[index].orbitals
            held.append(np.einsum("mi,smn,ni->s", c, state.filling, c, optimize=True))
            sites.append(free[index]._replace(electrons=2 * held[-1].mean()))
        total = np.sum(held, axis=0)
        patterns = self._fitting(sites, 2 * total.mean(), total[0] - total[-1])
        label = "hop to " + ", ".join(pattern.label for pattern in patterns)
        return label, self._start(state.order + sum(pattern.potential for pattern in patterns))

    def _mixed(self, state: Ensemble) -> Start:
        """Swap an occupied frontier orbital with an empty one, or turn them all at random."""
        states = self.model.canonical(state.fock, -state.filling)[1]
        swaps = self.random.random() < 0.5
        roomy = [s for s, count in enumerate(self.model.counts) if 0 < count < states.shape[1]]
        labels = []
        for spin in self.random.permutation(roomy)[: self.random.integers(1, 3)]:
            count = self.model.counts[spin]
            below, above = min(_FRONTIER, count), min(_FRONTIER, states.shape[1] - count)
            if swaps:
                down, up = self.random.integers([below, above])
                pair = [count - 1 - down, count + up]
                states[spin][:, pair] = states[spin][:, pair[::-1]]
                name = f"HOMO{-down or ''} with LUMO{f'+{up}' if up else ''}"
                labels.append(name + (" ↑", " ↓")[spin] * (self.blocks - 1))
            else:
                turn = np.linalg.qr(self.random.normal(size=(below + above,) * 2)).Q
                states[spin][:, count - below : count + above] @= turn
        label = f"swap of {' and '.join(labels)}" if labels else "rotation of frontier orbitals"
        return label, self._start(states * np.arange(states.shape[1]) @ states.mT)

    def _start(self, order: Matrices) -> Preconditioner:
        return self.model.at_orbitals(self.model.lowest(order))
