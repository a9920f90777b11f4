"""Newton's method on a convex function of one number, which moves one way until it ends."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def descend(improve: Callable[[Array], Array], start: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Applies `improve` for as long as it lowers any element. It cannot cycle, and NaN ends it."""

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        bound, _ = state
        better = improve(bound)
        return jnp.where(better < bound, better, bound), jnp.any(better < bound)

    return jax.lax.while_loop(lambda state: state[1], step, (start, jnp.array(True)))[0]
