"""A shell's angular parts as products of linear forms, which one formula evaluates for any l."""

import functools

import numpy as np
import scipy.linalg
from jaxtyping import Float
from pyscf import gto

Normals = Float[np.ndarray, "products momentum 3"]


@functools.cache
def angular_products(
    momentum: int, cartesian: bool
) -> tuple[Normals, Float[np.ndarray, "products functions"]]:
    """Vectors nⱼ of products Πⱼ (nⱼ · r), and libcint's functions as combinations of those."""
    monomials = np.array(
        [
            np.repeat(np.eye(3), (a, b, momentum - a - b), axis=0)
            for a in range(momentum, -1, -1)
            for b in range(momentum - a, -1, -1)
        ]
    )
    if momentum <= 1:  # libcint gives s and p functions their spherical norm in any basis
        return monomials, gto.cart2sph(momentum)
    if cartesian:
        return monomials, np.eye(len(monomials))

    # The product of l planes that meet at equal angles in a line is harmonic, like Re (x + iy)^l.
    # Turned in enough ways, it spans all 2l + 1 solid harmonics.
    random, count = np.random.default_rng(0), 2 * momentum + 1
    angles = np.pi * np.arange(momentum) / momentum
    frames = np.linalg.qr(random.normal(size=(10 * count, 3, 2)))[0]
    candidates = np.stack([np.cos(angles), np.sin(angles)], axis=1) @ frames.mT
    samples = random.normal(size=(3, 20 * count))
    samples /= np.linalg.norm(samples, axis=0)
    values = np.prod(candidates @ samples, axis=1).T
    best = scipy.linalg.qr(values, mode="r", pivoting=True)[1][:count]
    wanted = np.prod(monomials @ samples, axis=1).T @ gto.cart2sph(momentum)
    return candidates[best], np.linalg.lstsq(values[:, best], wanted)[0]
