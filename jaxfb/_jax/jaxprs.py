"""A traced function, apart from the arrays that it closed over.

JAX 0.12 merged `ClosedJaxpr` into `Jaxpr`. Only what both have in common is used here.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jaxtyping import Array, PyTree

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr
else:
    # Before 0.12 it may be a `ClosedJaxpr`, which a run-time check would refuse.
    Jaxpr = object


@dataclasses.dataclass(frozen=True)
class Program:
    """A function of one array and of its constants. Two are equal if they compute the same.

    Attributes:
        jaxpr: Takes the constants, then the array.
        dtypes: Those of its inputs.
        embedded: The identities of the arrays that stay inside `jaxpr`, which keeps them alive.
    """

    jaxpr: Jaxpr = dataclasses.field(compare=False)
    dtypes: tuple[np.dtype, ...] = dataclasses.field(compare=False)
    text: str
    embedded: tuple[int, ...]

    def __call__(self, constants: Sequence[Array], x: Array) -> list[Array]:
        """The outputs at `x`. Constants are cast back to the precision they were traced in."""
        inputs = [
            value.astype(dtype) if eqx.is_inexact_array(value) else value
            for value, dtype in zip([*constants, x], self.dtypes, strict=True)
        ]
        return eval_jaxpr(self.jaxpr, self.jaxpr.consts, *inputs)


def trace(
    function: Callable[[Array], PyTree], x: jax.ShapeDtypeStruct
) -> tuple[Program, tuple[Array, ...], PyTree]:
    """The program of `function` at arrays like `x`, its constants, and the shapes of its result."""
    # JAX remembers the trace of a function, and with it arrays that may since have been rebound.
    closed, result = jax.make_jaxpr(lambda x: function(x), return_shape=True)(x)
    # Tracing again, with the constants as arguments, gives a jaxpr that holds none of them.
    jaxpr = jax.make_jaxpr(lambda constants, x: eval_jaxpr(closed, constants, x))(closed.consts, x)
    constants = tuple(map(jnp.asarray, closed.consts))
    dtypes = tuple(value.dtype for value in (*constants, x))
    program = Program(jaxpr, dtypes, str(jaxpr), tuple(map(id, _embedded_arrays(jaxpr))))
    return program, constants, result


def _embedded_arrays(jaxpr: Jaxpr) -> Iterator[Array]:
    """What the jitted functions inside `jaxpr` close over. JAX neither hoists nor prints them."""
    yield from getattr(jaxpr, "consts", ())
    for parameter in jax.tree.leaves([equation.params for equation in jaxpr.eqns]):
        if hasattr(parameter, "eqns"):
            yield from _embedded_arrays(parameter)
