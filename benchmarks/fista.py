"""What a JAX user would write for least squares: FISTA under `jit`, and under `vmap` for a batch.

It borrows jaxfb's products, proxes and norms, and stops as soon as its duality gap is small enough.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxfb as fb
from benchmarks.harness import Entrant

STEPS_PER_CHECK, MAX_CHECKS = 25, 200


def solve(loss, regularizer, step, allowed_gap, restarts=True):
    """`allowed_gap(objective, at_zero)` says when to stop, from F + R and from F(0)."""
    zero, y = loss.as_point("x", None), loss.data.y

    def less_free(r):
        """Total variation leaves the constants free, so a dual point has no part along theirs."""
        if not isinstance(regularizer, fb.TotalVariation):
            return r
        free = loss.predictor(jnp.ones_like(zero))
        return r - free * jnp.sum(free * r) / jnp.sum(free**2)

    def advance(_, state):
        x, z, age = state
        new = regularizer.prox(z - step * loss.gradient(z), step)
        age = jnp.where(restarts & (jnp.sum((z - new) * (new - x)) > 0), 0, age + 1)
        return new, new + age / (age + 3) * (new - x), age

    def goes_on(state):
        (x, _, _), checks, move = state
        residual = y - loss.predictor(x)
        theta = less_free(residual)
        theta /= jnp.maximum(regularizer.polar(loss.adjoint_of(theta)), 1)
        objective = jnp.sum(residual**2) / 2 + regularizer(x)
        gap = objective - jnp.sum(theta * (fitted - theta / 2))
        # The margin is for the rounding of the gap itself.
        is_rough = gap > 0.9 * allowed_gap(objective, jnp.sum(fitted**2) / 2)
        # In float32 a few members stall short of the gap, and must not hold up their batch.
        has_moved = move > 4 * jnp.finfo(x.dtype).eps * jnp.max(jnp.abs(x))
        return is_rough & has_moved & (checks < MAX_CHECKS)

    def some_steps(state):
        old, new = state[0], jax.lax.fori_loop(0, STEPS_PER_CHECK, advance, state[0])
        return new, state[1] + 1, jnp.max(jnp.abs(new[0] - old[0]))

    start, fitted = (zero, zero, jnp.zeros((), y.dtype)), less_free(y)
    return jax.lax.while_loop(goes_on, some_steps, (start, 0, jnp.ones((), y.dtype)))[0][0]


def entrant(batch, target, restarts):
    def member(A, y, lam):
        step = 1 / jnp.linalg.eigvalsh(A @ A.T)[-1]
        return solve(*batch.problem(A, y, lam), step, lambda _, zero: target * zero, restarts)

    run = jax.jit(jax.vmap(member, batch.axes))
    name = "jitted FISTA, restarted" if restarts else "jitted FISTA"
    return Entrant(name, lambda _: np.asarray(run(*batch.data)))
