"""A linear map given as a function, whose adjoint JAX derives."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxfb import _inputs, _jax, _tree
from jaxfb._types import Flag
from jaxfb.operators.base import AbstractOperator
from jaxfb.operators.promotion import require_shape


@dataclasses.dataclass(frozen=True)
class TracedFunction:
    """A function without its arrays. Two are equal if they were traced to the same program."""

    program: _jax.Program = dataclasses.field(repr=False)
    x: jax.ShapeDtypeStruct
    y_shape: tuple[int, ...]
    is_complex: bool

    def __call__(self, constants: tuple[Array, ...], x: Array) -> Array:
        """The function at `x`, in the precision of `x` even if it was traced in another."""
        (y,) = self.program(constants, x)
        return y.astype(self.y_dtype(x.dtype))

    def y_dtype(self, x_dtype: np.dtype) -> np.dtype:
        return np.promote_types(x_dtype, np.complex64) if self.is_complex else x_dtype


class LinearFunction(AbstractOperator):
    """A function, split into its program and its data.

    Attributes:
        constants: The arrays that it closed over, as leaves that transformations can see.
        is_linear: If that was only known under `jit` and is false, every product is NaN.
    """

    constants: tuple[Array, ...]
    is_linear: Flag
    traced: TracedFunction = eqx.field(static=True)

    @property
    def dtype(self) -> np.dtype:
        return self.traced.y_dtype(self.x_dtype)

    @property
    def x_dtype(self) -> np.dtype:
        return self.traced.x.dtype

    def domain(self, y_shape: tuple[int, ...]) -> tuple[int, ...]:
        require_shape("y", y_shape, self.traced.y_shape)
        return self.traced.x.shape

    def apply(self, x: Array) -> Array:
        require_shape("x", x.shape, self.traced.x.shape)
        return jnp.where(self.is_linear, self.traced(self.constants, x), jnp.nan)

    def adjoint(self, r: Array) -> Array:
        # Unlike `linear_transpose`, this also takes a function with a derivative rule of its own.
        dtype = r.dtype if _tree.is_complex(self.traced.x) else _tree.real_dtype(r)
        _, transpose = jax.vjp(self.apply, jnp.zeros(self.traced.x.shape, dtype))
        return jnp.conj(transpose(jnp.conj(r))[0])


def from_function(
    name: str,
    function: Callable[[Array], PyTree],
    shape: tuple[int, ...],
    dtype: np.dtype,
    has_real_x: bool,
) -> LinearFunction:
    """`function` on arrays of `shape`, in `dtype` or the wider one that it returns.

    x is real if it `has_real_x`, or if the function refuses a complex one, as `rfft` does.
    """

    def trace_in(dtype: np.dtype) -> tuple[TracedFunction, tuple[Array, ...], np.dtype]:
        x = jax.ShapeDtypeStruct(shape, dtype)
        real = jax.ShapeDtypeStruct(shape, _tree.real_dtype(x))
        x = real if has_real_x else x
        try:
            program, constants, y = _trace(name, function, x)
        except TypeError:
            if x == real:
                raise
            x, (program, constants, y) = real, _trace(name, function, real)
        wider = _inputs.working_dtype(dtype, y.dtype)
        return TracedFunction(program, x, y.shape, wider.kind == "c"), constants, wider

    traced, constants, wider = trace_in(dtype)
    if wider != dtype:
        traced, constants, _ = trace_in(wider)
    is_finite, is_linear = _probe(traced, jax.lax.stop_gradient(constants))
    if _jax.is_concrete(is_linear) and not is_finite:
        raise ValueError(f"`{name}` must be linear and finite, but it returned NaN or infinity.")
    if _jax.is_concrete(is_linear) and not is_linear:
        raise ValueError(
            f"`{name}` must be a linear function, but {name}(u + v) differs from {name}(u) + "
            f"{name}(v). Move any constant term into `y`; for anything else, use `Smooth`."
        )
    return LinearFunction(constants, is_linear, traced)


def _trace(
    name: str, function: Callable[[Array], PyTree], x: jax.ShapeDtypeStruct
) -> tuple[_jax.Program, tuple[Array, ...], jax.ShapeDtypeStruct]:
    with jax.numpy_dtype_promotion("standard"):
        try:
            program, constants, y = _jax.trace(function, x)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"`{name}` must be written in JAX and take a {x.dtype} array of shape {x.shape}, "
                f"but it raised: {error}"
            ) from error
    if not isinstance(y, jax.ShapeDtypeStruct):
        raise TypeError(f"`{name}` must return one array, not {type(y).__name__}.")
    return program, constants, y


@_jax.jit
def _probe(traced: TracedFunction, constants: tuple[Array, ...]) -> tuple[Flag, Flag]:
    """Whether the function is finite, and linear, on random points of two sizes."""
    u, v = _tree.random_like([jnp.zeros(traced.x.shape, traced.x.dtype)] * 2)
    points = jnp.stack([0 * u, u, v, -1024 * (u + v)])
    images = jax.lax.map(lambda x: traced(constants, x), points)
    at_zero, at_u, at_v, at_sum = images
    defect = _tree.max_abs(at_u + at_v + at_sum / 1024)
    # Loose enough for a function that works in single precision inside.
    is_additive = defect <= 1e-3 * _tree.max_abs((at_u, at_v))
    return _tree.all_finite(images), is_additive & jnp.all(at_zero == 0)
