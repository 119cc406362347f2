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
_ALIKE = 2e-3  # Ha; the coarse grid splits equal levels by less
_DRAWS = 40  # of patterns, among which one is chosen by how well it fits the charge and spin


class Explorer:
    """A molecule's settled, spin-averaged state, and the ways to depart from it."""

    def __init__(self, model: RoughModel, mf: Any, random: np.random.Generator) -> None:
        self.model, self.mf, self.random, self.blocks = model, mf, random, len(model.counts)
        mol, atoms = model.mol, free_atoms(model.mol, OUTER_S)
        self.atomic = spherical_density(atoms, np.zeros(mol.natm), mol.nao_nr()).sum(axis=0)[None]
        settled = model.settled(self.atomic, TEMPERATURES)
        self.settled = Ensemble(*(part.mean(axis=0, keepdims=True) for part in settled))
        self.sites = find_sites(model, atoms, self.settled)
        self.seen: list[np.ndarray] = []

    def starts(self) -> Iterator[Start]:
        """Polarised atoms, with a guess of another kind after every three."""
        others = self._guesses()
        for turn in itertools.count(1):
            yield (next(others, None) if turn % 4 == 0 else None) or self._polarised()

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
        if len(bonded) <= 4 and self.random.random() < (0.25 if chosen else 0.75):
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
        spare = sum(site.is_metal for site in sites)  # each one's s shell can make up a difference

        def misfit(patterns: list[Pattern]) -> float:
            held = sum(p.occupied.sum() for p in patterns) * 2 / self.blocks
            errors = np.abs([held - electrons, sum(p.moment for p in patterns) - spin])
            totals = np.maximum(errors - spare, 0) @ [0.5, 1]
            return totals + sum(p.strain for p in patterns) - self.random.gumbel() / 2

        draws = [
            [random_pattern(site, self.blocks, self.random) for site in sites]
            for _ in range(_DRAWS)
        ]
        return next(filter(self._is_new, sorted(draws, key=misfit)), draws[0])

    def _is_new(self, patterns: list[Pattern]) -> bool:
        """Remember them by a spectrum that their copies by symmetry or a spin flip share."""
        c = np.hstack([pattern.site.orbitals for pattern in patterns])
        shifts = np.hstack([pattern.shifts for pattern in patterns])
        levels = np.linalg.eigvalsh(
            c.T @ self.settled.order @ c + shifts[:, None] * np.eye(len(c.T))
        )
        alike = (old for old in self.seen if old.shape == levels.shape)
        if any(np.allclose(old, new, 0, _ALIKE) for old in alike for new in (levels, levels[::-1])):
            return False
        self.seen.append(levels)
        return True

    def _repatterned(self, state: Ensemble, free: list[Site]) -> Start:
        count = self.random.integers(1, min(len(free), 2) + 1)
        present = []
        for index in sorted(self.random.choice(len(free), count, replace=False)):
            c = free[index].orbitals
            held = np.sum(c * (state.filling @ c), axis=1)
            site = free[index]._replace(electrons=2 * held.sum() / self.blocks)
            ranks = np.argsort(np.argsort(-held))
            present.append(Pattern(site, ranks < held.sum(axis=1, keepdims=True).round()))
        self._is_new(present)  # so that the hop goes elsewhere
        sites, spin = [p.site for p in present], sum(p.moment for p in present)
        patterns = self._fitting(sites, sum(site.electrons for site in sites), spin)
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
