"""The Hartree and exact-exchange energies, from three forms of the two-electron integrals."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from gfjax.manifold import Scalar

Coefficients = Float[Array, "spin functions orbitals"]


class Pairs(eqx.Module):
    """Pairs μ ≥ ν of basis functions. The weight is 2 off the diagonal, and 0 for padding."""

    rows: Int[Array, " pairs"]
    columns: Int[Array, " pairs"]
    weights: Float[Array, " pairs"]

    def densities(self, c: Coefficients) -> Float[Array, "spin pairs"]:
        return self.weights * (c @ c.mT)[:, self.rows, self.columns]


class FittedCoulomb(eqx.Module):
    """(μν|λσ) = Σ_P B_μν,P B_λσ,P, for functionals with no exact exchange."""

    pairs: Pairs
    factors: Float[Array, "pairs fit"]

    def __call__(self, c: Coefficients, occupation: Scalar) -> tuple[Scalar, None]:
        fitted = occupation * jnp.sum(self.pairs.densities(c), axis=0) @ self.factors
        return fitted @ fitted / 2, None


class FittedCoulombExchange(eqx.Module):
    """The same factors unpacked, so that they contract with the occupied orbitals."""

    factors: Float[Array, "functions fit functions"]

    def __call__(self, c: Coefficients, occupation: Scalar) -> tuple[Scalar, Scalar]:
        spins, functions, orbitals = c.shape
        # Plain matrix products, so that XLA makes no transposed copy of the factors.
        half = self.factors.reshape(-1, functions) @ jnp.concatenate(list(c), axis=1)
        half = half.reshape(functions, -1, spins, orbitals)
        b = jnp.stack([c[s].T @ half[:, :, s].reshape(functions, -1) for s in range(spins)])
        b = b.reshape(spins, orbitals, self.factors.shape[1], orbitals)
        fitted = occupation * jnp.einsum("sipi->p", b)
        return fitted @ fitted / 2, -occupation / 2 * jnp.sum(b**2)


class ExactRepulsion(eqx.Module):
    """(μν|λσ) and, for exchange, [(μλ|νσ) + (μσ|νλ)]/2, each as a matrix over pairs."""

    pairs: Pairs
    coulomb: Float[Array, "pairs pairs"]
    exchange: Float[Array, "pairs pairs"] | None

    def __call__(self, c: Coefficients, occupation: Scalar) -> tuple[Scalar, Scalar | None]:
        densities = self.pairs.densities(c)
        total = occupation * jnp.sum(densities, axis=0)
        hartree = total @ (self.coulomb @ total) / 2
        if self.exchange is None:
            return hartree, None
        return hartree, -occupation / 2 * sum(d @ (self.exchange @ d) for d in densities)


Repulsion = FittedCoulomb | FittedCoulombExchange | ExactRepulsion
