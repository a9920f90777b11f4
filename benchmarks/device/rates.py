"""The operations whose rates the cost estimate assumes, each alone in a program."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.accelerators.cost import FACTORISATIONS, RATES
from benchmarks.device.jobs import Job, Program

WORK = "rates"
_PASSES = 2000


def _program(function, arguments, expected, rate, amount, limit=1e-4):
    """`expected()` gives the first rows of the result, in float64."""

    def judge(result):
        exact = expected()
        error = np.linalg.norm(result[: len(exact)] - exact) / np.linalg.norm(exact)
        return {"error": (error, limit)}

    return Program(function, arguments, judge, {"amount": amount, "assumed": RATES[rate]})


def _noise(*shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def _definite(count, side):
    root = _noise(count, side, side) / np.float32(side**0.5)
    return root @ root.mT + np.eye(side, dtype=np.float32)


def waits(_shrink):
    def count(end):
        return jax.lax.while_loop(lambda i: i[0] < end, lambda i: i + 1, jnp.zeros(1))

    return _program(count, (np.float32(_PASSES),), lambda: [_PASSES], "waits", _PASSES)


def launches(_shrink):
    def repeat(x):
        return jax.lax.fori_loop(
            0, _PASSES, lambda _, x: jnp.sum(x, 1, keepdims=True) / 8 + 0 * x, x
        )

    x = _noise(8, 8)
    return _program(repeat, (x,), lambda: x.mean(1, keepdims=True) + 0 * x, "launches", _PASSES)


def reading(shrink):
    x = _noise(2**16 // shrink, 2**12)
    return _program(
        functools.partial(jnp.sum, axis=1), (x,), lambda: x[:8].sum(1, float), "bytes", x.nbytes
    )


def product(precision, rate, limit, shrink):
    A = _noise(*[int(8192 / shrink**0.5)] * 2)

    def square(A):
        return jnp.matmul(A, A, precision=precision)

    return _program(square, (A,), lambda: A[:8].astype(float) @ A, rate, 2 * len(A) ** 3, limit)


def factorisation(name, ours, numpys, count, side, shrink):
    K = _definite(max(count // shrink, 1), side)
    amount = FACTORISATIONS[name] * K.size * side
    return _program(ours, (K,), lambda: numpys(K[:8].astype(float)), "factorisations", amount)


def _factor(K):
    return jnp.linalg.cholesky(K, symmetrize_input=False)


def _rebuilt(K):
    """Both the eigenvalues and their vectors count."""
    values, vectors = jnp.linalg.eigh(K)
    return jnp.sum(values[:, None] * vectors**2, axis=-1)


def triangular_solves(shrink):
    L = np.linalg.cholesky(_definite(max(1024 // shrink, 1), 256))
    b, solve = (
        _noise(*L.shape[:2], 1),
        functools.partial(jax.scipy.linalg.solve_triangular, lower=True),
    )
    # With one right-hand side, reading the factor is what takes the time.
    return _program(solve, (L, b), lambda: np.linalg.solve(L[:8], b[:8]), "bytes", L.nbytes)


_cholesky = functools.partial(factorisation, "cholesky", _factor, np.linalg.cholesky)
_eigh = functools.partial(factorisation, "eigh", _rebuilt, np.linalg.diagonal)
_MAKERS = {
    "waits for the host": waits,
    "launches": launches,
    "bytes read": reading,
    "products in float32": functools.partial(product, "highest", "full products", 1e-5),
    "products in TF32": functools.partial(product, "default", "TF32 products", 2e-3),
    "Cholesky factors of 256×256": functools.partial(_cholesky, 1024, 256),
    "Cholesky factors of 16×16": functools.partial(_cholesky, 65_536, 16),
    "bytes of triangular solves": triangular_solves,
    "eigenvectors of 64×64": functools.partial(_eigh, 1024, 64),
}
JOBS = [Job(WORK, name, make) for name, make in _MAKERS.items()]
