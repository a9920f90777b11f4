"""A linear map given as a function, whose adjoint JAX derives."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jaxtyping import Array

from jaxfb import _inputs, _staging, _tree
from jaxfb._tree import Flag
from jaxfb.operators.base import AbstractOperator
from jaxfb.operators.promotion import require_shape


@dataclasses.dataclass(frozen=True)
class Program:
    """A traced function without its arrays. Two are equal if one function traced alike twice.

    Attributes:
        buried: The identities of the arrays that stay inside `jaxpr`, which keeps them alive.
    """

    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)
    text: str = dataclasses.field(repr=False)
    buried: tuple[int, ...] = dataclasses.field(repr=False)
    origin: Any = dataclasses.field(hash=False, repr=False)
    x: jax.ShapeDtypeStruct
    y_shape: tuple[int, ...]


class LinearFunction(AbstractOperator):
    """A function, split into its program and its data.

    Attributes:
        constants: The arrays that it closed over, as leaves that transformations can see.
        is_linear: If that was only known under `jit` and is false, every product is NaN.
    """

    constants: tuple[Any, ...]
    is_linear: Flag
    program: Program = eqx.field(static=True)

    @property
    def dtype(self) -> np.dtype:
        return self.program.x.dtype

    def domain(self, y_shape: tuple[int, ...]) -> tuple[int, ...]:
        require_shape("y", y_shape, self.program.y_shape)
        return self.program.x.shape

    def apply(self, x: Array) -> Array:
        require_shape("x", x.shape, self.program.x.shape)
        return jnp.where(self.is_linear, _run(self.program, self.constants, x), jnp.nan)

    def adjoint(self, r: Array) -> Array:
        # Unlike `linear_transpose`, this also takes a function with a derivative rule of its own.
        _, transpose = jax.vjp(self.apply, jnp.zeros(self.program.x.shape, r.dtype))
        return jnp.conj(transpose(jnp.conj(r))[0])


def from_function(
    name: str, function: Callable[[Array], Any], shape: tuple[int, ...], dtype: np.dtype
) -> LinearFunction:
    """`function` on arrays of `shape`, in `dtype` or the wider one that it returns."""
    traced, y = _trace(name, function, shape, dtype)
    if (wider := _inputs.working_dtype(dtype, y.dtype)) != dtype:
        dtype = wider
        traced, y = _trace(name, function, shape, dtype)
    origin = _staging.split_arrays(function)[1]
    x = jax.ShapeDtypeStruct(shape, dtype)
    buried = tuple(map(id, _buried_arrays(traced.jaxpr)))
    program = Program(traced.jaxpr, str(traced.jaxpr), buried, origin, x, y.shape)
    constants = tuple(jnp.asarray(constant) for constant in traced.consts)
    is_finite, is_linear = _probe(program, jax.lax.stop_gradient(constants))
    if _inputs.is_concrete(is_linear) and not is_finite:
        raise ValueError(f"`{name}` must be linear and finite, but it returned NaN or infinity.")
    if _inputs.is_concrete(is_linear) and not is_linear:
        raise ValueError(
            f"`{name}` must be a linear function, but {name}(u + v) differs from {name}(u) + "
            f"{name}(v). Move any constant term into `y`; for anything else, use `Smooth`."
        )
    return LinearFunction(constants, is_linear, program)


def _trace(
    name: str, function: Callable[[Array], Any], shape: tuple[int, ...], dtype: np.dtype
) -> tuple[ClosedJaxpr, jax.ShapeDtypeStruct]:
    # JAX remembers the trace of a function, and with it arrays that may since have been rebound.
    trace = jax.make_jaxpr(lambda x: function(x), return_shape=True)
    with jax.numpy_dtype_promotion("standard"), jax.default_matmul_precision("highest"):
        try:
            traced, y = trace(jax.ShapeDtypeStruct(shape, dtype))
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"`{name}` must be written in JAX and take a {dtype} array of shape {shape}, but "
                f"it raised: {error}"
            ) from error
    if not isinstance(y, jax.ShapeDtypeStruct):
        raise TypeError(f"`{name}` must return one array, not {type(y).__name__}.")
    return traced, y


def _buried_arrays(jaxpr: Jaxpr) -> Iterator[Any]:
    """What the jitted functions inside `jaxpr` close over. JAX neither hoists nor prints them."""
    for inner in jax.tree.leaves([equation.params for equation in jaxpr.eqns]):
        if isinstance(inner, ClosedJaxpr):
            yield from inner.consts
            yield from _buried_arrays(inner.jaxpr)
        elif isinstance(inner, Jaxpr):
            yield from _buried_arrays(inner)


def _run(program: Program, constants: tuple[Any, ...], x: Array) -> Array:
    """The function at `x`, in the dtype of `x` even where that is not the one it was traced in."""
    jaxpr: Any = program.jaxpr
    typed = [
        value.astype(variable.aval.dtype) if eqx.is_inexact_array(value) else value
        for value, variable in zip(constants, jaxpr.constvars, strict=True)
    ]
    (y,) = jaxpr_as_fun(ClosedJaxpr(jaxpr, typed))(x.astype(program.x.dtype))
    return y.astype(x.dtype)


@_staging.jit
def _probe(program: Program, constants: tuple[Any, ...]) -> tuple[Flag, Flag]:
    """Whether the function is finite, and linear, on random points of two sizes."""
    u, v = _tree.random_like([jnp.zeros(program.x.shape, program.x.dtype)] * 2)
    points = jnp.stack([0 * u, u, v, -1024 * (u + v)])
    images = jax.lax.map(lambda x: _run(program, constants, x), points)
    at_zero, at_u, at_v, at_sum = images
    defect = _tree.max_abs(at_u + at_v + at_sum / 1024)
    # Loose enough for a function that works in single precision inside.
    is_additive = defect <= 1e-3 * _tree.max_abs((at_u, at_v))
    return _tree.all_finite(images), is_additive & jnp.all(at_zero == 0)
