"""A small nonlinear problem, with its derivatives and the paper's formulas written out densely."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import gfjax

SIZE, ORBITALS = 12, 3


def toy_energy(u, args):
    matrix, coupling = args
    return jnp.sum(u * (matrix @ u)) / 2 + coupling / 4 * jnp.sum(jnp.sum(u**2, axis=1) ** 2)


def random_orbitals(random, shape=(SIZE, ORBITALS)):
    return np.linalg.qr(random.normal(size=shape))[0]


def toy(seed=0, coupling=1.0):
    random = np.random.default_rng(seed)
    rotation = random_orbitals(random, (SIZE, SIZE))
    levels = np.r_[np.linspace(-2, -1, ORBITALS), np.linspace(0, 3, SIZE - ORBITALS)]
    args = (rotation * levels @ rotation.T, coupling)
    return gfjax.from_energy(toy_energy, random_orbitals(random), args)


def euclidean_gradient(problem, u):
    matrix, coupling = map(np.asarray, problem.args)
    return matrix @ u + coupling * np.sum(u**2, axis=1, keepdims=True) * u


def euclidean_hessian(problem, u, d):
    matrix, coupling = map(np.asarray, problem.args)
    density, change = np.sum(u**2, axis=1, keepdims=True), 2 * np.sum(u * d, axis=1, keepdims=True)
    return matrix @ d + coupling * (density * d + change * u)


def grassmann_gradient(problem, u):
    return (np.eye(len(u)) - u @ u.T) @ euclidean_gradient(problem, u)


def dense_hessian(problem, u):
    """The Grassmann Hessian in an orthonormal basis of the tangent space."""
    rest = np.linalg.svd(u)[0][:, u.shape[1] :]
    lagrange = u.T @ euclidean_gradient(problem, u)
    tangents = [np.outer(a, i) for a in rest.T for i in np.eye(u.shape[1])]
    images = [euclidean_hessian(problem, u, d) - d @ lagrange for d in tangents]
    return np.einsum("pmi,qmi->pq", tangents, images)


def follow(problem, flow, steps, tol=0.0):
    """`solve`, which need not converge, nor get the steps that it asks for."""
    with warnings.catch_warnings(action="ignore", category=gfjax.GfjaxWarning):
        return gfjax.solve(problem, flow, tol, steps)


def column(solution, name):
    return np.asarray(getattr(solution.history, name))[: int(solution.steps) + 1]


def central_difference(function, x, h):
    return (function(x + h) - function(x - h)) / (2 * h)


def approx(expected, **tolerance):
    """`pytest.approx`, which cannot take a JAX scalar as the expected value."""
    return pytest.approx(float(expected), **tolerance)


def ours(caught):
    """gfjax's warnings alone. Python may warn at any time of a file that PySCF left open."""
    return [warning for warning in caught if issubclass(warning.category, gfjax.GfjaxWarning)]
