"""Small problems that many tests share. Sharing shapes also shares compiled programs."""

import functools
from typing import NamedTuple

import numpy as np

import jaxfb as fb
from tests import oracles

REGULARIZERS = {
    "l1": fb.L1,
    "group": lambda lam: fb.GroupL1(lam, oracles.BLOCK),
    "linf": fb.LInf,
    "tv": fb.TotalVariation,
    "nuclear": fb.Nuclear,
}

# With λ = 1, the solution is (2, −1, 0).
P0 = np.eye(3), np.array([3.0, -2.0, 0.5])
# The solution is (2 − λ, 1) up to λ = 2, then (0, 2 − λ/2) up to λ = 4, then 0.
P1 = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([3.0, 1.0])


class Instance(NamedTuple):
    kind: str
    A: np.ndarray
    y: np.ndarray
    lam: float
    shape: tuple

    def loss(self, dtype="float64", **options):
        A, y = self.A.astype(dtype), self.y.astype(dtype)
        return fb.LeastSquares(A, y, shape=self.shape, **options)

    def regularizer(self):
        return REGULARIZERS[self.kind](self.lam)

    def solve(self, *solver, dtype="float64", **options):
        return fb.solve(self.loss(dtype), self.regularizer(), *solver, **options)

    def gap(self, x, dual_guess=None):
        return oracles.relative_gap(self.kind, self.A, self.y, self.lam, x, dual_guess)


@functools.cache
def small(kind, seed=0):
    """A well-conditioned 30×12 problem whose solution has some structure, but is not 0."""
    rng = np.random.default_rng(seed)
    A, y = rng.normal(size=(30, 12)), rng.normal(size=30)
    shape = (3, 4) if kind == "nuclear" else (12,)
    fraction = {"l1": 0.3, "group": 0.6, "linf": 0.3, "tv": 0.3, "nuclear": 0.45}[kind]
    return Instance(kind, A, y, fraction * oracles.lambda_max(kind, A, y, shape), shape)


@functools.cache
def paper(kind, seed=0):
    """The problem of §5.3 at its size."""
    rng = np.random.default_rng(seed)
    sizes = {
        "l1": (48, 1),
        "group": (60, 2),
        "linf": (123, 20),
        "tv": (48, 5),
        "nuclear": (1425, 30),
    }
    m, lam = sizes[kind]
    x, amplitudes = np.zeros(128), rng.choice([-1, 1], 12) * rng.uniform(1, 2, 12)
    if kind in ("l1", "tv"):
        x[rng.permutation(128)[:8]] = amplitudes[:8]
        x = np.cumsum(x) if kind == "tv" else x
    elif kind == "group":
        x.reshape(32, 4)[rng.permutation(32)[:3]] = amplitudes.reshape(3, 4)
    elif kind == "linf":
        x = np.concatenate([np.sign(amplitudes[:10]), rng.uniform(-0.5, 0.5, 118)])
    else:
        x = rng.normal(size=(50, 5)) @ rng.normal(size=(5, 50)) / 5**0.5
    A = rng.normal(size=(m, x.size))
    return Instance(kind, A, A @ x.ravel() + 0.01 * rng.normal(size=m), float(lam), x.shape)


def structure_size(kind, x):
    """The dimension of the manifold of x, counted with no tolerance but the rank's."""
    x = np.asarray(x)
    if kind == "nuclear":
        rank = np.linalg.matrix_rank(x)
        return int(rank * (sum(x.shape) - rank))
    count = {
        "l1": lambda: np.count_nonzero(x),
        "group": lambda: oracles.BLOCK * x.reshape(-1, oracles.BLOCK).any(axis=1).sum(),
        "linf": lambda: (np.abs(x) < np.abs(x).max()).sum() + x.any(),
        "tv": lambda: 1 + np.count_nonzero(np.diff(x)),
    }[kind]
    return int(count())
