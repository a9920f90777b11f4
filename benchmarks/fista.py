"""What a JAX user would write for a batch: FISTA under `vmap` and `jit`.

It borrows jaxfb's proxes and duality gap, and stops as soon as that gap is small enough.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxfb as fb
from benchmarks.harness import Entrant

STEPS_PER_CHECK, MAX_CHECKS = 25, 200


def solve(batch, restarts, target, A, y, lam):
    loss, regularizer = batch.problem(A, y, lam)
    step, zero = 1 / jnp.linalg.eigvalsh(A @ A.T)[-1], jnp.zeros(batch.shape, y.dtype)
    # For total variation this is F at the best constant, and otherwise F(0).
    constant = A.sum(axis=1) * (batch.kind == "tv")
    scale = (y @ y - jnp.nan_to_num((y @ constant) ** 2 / (constant @ constant))) / 2

    def advance(_, state):
        x, z, age = state
        new = regularizer.prox(z - step * ((A @ z.ravel() - y) @ A).reshape(z.shape), step)
        age = jnp.where(jnp.vdot(z - new, new - x) > 0, 0, age + 1) if restarts else age + 1
        return new, new + age / (age + 3) * (new - x), age

    def goes_on(state):
        gap = fb.duality_gap(loss, regularizer, state[0][0])
        return (gap > 0.9 * target * scale) & (state[1] < MAX_CHECKS)

    def some_steps(state):
        return jax.lax.fori_loop(0, STEPS_PER_CHECK, advance, state[0]), state[1] + 1

    start = zero, zero, jnp.zeros((), y.dtype)
    return jax.lax.while_loop(goes_on, some_steps, (start, 0))[0][0]


def entrant(batch, target, restarts):
    run = jax.jit(jax.vmap(functools.partial(solve, batch, restarts, target), batch.axes))
    name = "jitted FISTA, restarted" if restarts else "jitted FISTA"
    return Entrant(name, lambda _: np.asarray(run(*batch.data)))
