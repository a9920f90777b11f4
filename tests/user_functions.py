"""Each way to give jaxfb a function with a matrix product in it, for one problem.

With an orthogonal Q, ½‖Qx − y‖² + λ‖x‖₁ is least at a soft threshold of Qᵀy. The forms that put Q
in the regularizer solve for Qx, and turn it back.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxfb as fb

SIZE, LAM = 64, 0.5
OPTIONS = {"throw": False, "tol": 1e-6}


def soft(z, threshold):
    return z - z.clip(-threshold, threshold)


def instance(dtype):
    """Q, y, and the solution with its derivative in λ."""
    rng = np.random.default_rng(0)
    Q, y = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0], rng.normal(size=SIZE)
    x = soft(y @ Q, LAM)
    return Q.astype(dtype), y.astype(dtype), (x, -np.sign(x))


class Rotated(fb.AbstractRegularizer):
    Q: jax.Array
    lam: jax.Array

    def __call__(self, x):
        return self.lam * jnp.abs(x @ self.Q).sum()

    def prox(self, z, gamma=1.0):
        return self.Q @ soft(z @ self.Q, gamma * self.lam)


def _denoised(Q, y, regularizer):
    x = fb.solve(fb.LeastSquares(fb.Identity(y.shape), y), regularizer, **OPTIONS).x
    return jnp.sum(x[:, None] * Q, axis=0)


def smooth(Q, y, lam):
    loss = fb.Smooth(lambda x, y: jnp.sum((Q @ x - y) ** 2) / 2, y)
    return fb.solve(loss, fb.L1(lam), x0=jnp.zeros_like(y), **OPTIONS).x


def pointwise(Q, y, lam):
    def f(u, y):
        # The first column of Q has norm 1.
        spread = (u - y) * Q[:, 0]
        return spread @ spread / 2

    return fb.solve(fb.Pointwise(Q, y, f), fb.L1(lam), **OPTIONS).x


def operator(Q, y, lam):
    return fb.solve(
        fb.LeastSquares(jax.jit(lambda x: Q @ x), y, shape=SIZE), fb.L1(lam), **OPTIONS
    ).x


def prox(Q, y, lam):
    return _denoised(Q, y, lambda z, gamma: Q @ soft(z @ Q, gamma * lam))


def subclass(Q, y, lam):
    return _denoised(Q, y, Rotated(Q, lam))


def inclusion(Q, y, lam):
    def resolvent(z, gamma):
        return soft(z, gamma * lam)

    start = jnp.zeros_like(y)
    return fb.solve_inclusion(
        resolvent, lambda x: (Q @ x - y) @ Q, start, cocoercivity=1.0, **OPTIONS
    ).x


FORMS = smooth, pointwise, operator, prox, subclass, inclusion


def with_derivative(form):
    """From Q and y, to the solution and its derivative in λ."""

    def run(Q, y):
        lam = jnp.asarray(LAM, y.dtype)
        return jax.jvp(lambda lam: form(Q, y, lam), (lam,), (jnp.ones_like(lam),))

    return run
