"""Circular convolution by the FFT."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxfb import _inputs, _jax, _tree
from jaxfb._types import ArrayLike, Scalar, ShapeLike
from jaxfb.linalg import fft
from jaxfb.operators.base import AbstractCirculantNormal, AbstractKnownNorm
from jaxfb.operators.promotion import AbstractPromotable, require_shape


class Convolution(AbstractPromotable, AbstractKnownNorm):
    """(Ax)ᵢ = Σⱼ kⱼ xᵢ₊c₋ⱼ, with indices that wrap around and the centre c = `kernel.shape` // 2.

    This is `scipy.ndimage.convolve(x, kernel, mode="wrap")`, in any number of dimensions. A product
    costs two FFTs, and the norm is exact. It is differentiable in the kernel.

    Args:
        kernel: Real or complex, with as many axes as x and no longer than x along any.
        shape: The shape of x, and of y.

    Example:
        >>> import jaxfb as fb
        >>> blur = fb.Convolution([1, 2, 3], shape=(4,))
        >>> blur.apply([1.0, 0.0, 0.0, 0.0]).round(6).tolist()
        [2.0, 3.0, 0.0, 1.0]
    """

    kernel: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, kernel: ArrayLike, shape: ShapeLike) -> None:
        self.shape = _inputs.shape(shape)
        kernel = _inputs.numeric("kernel", kernel)
        checked = _inputs.array("kernel", kernel, _inputs.FINITE)
        if kernel.ndim != len(self.shape) or any(np.greater(kernel.shape, self.shape)):
            raise ValueError(
                f"`kernel` must have as many axes as `shape`, which is {self.shape}, and fit "
                f"inside it, but has shape {kernel.shape}."
            )
        # Integers stay so, to leave the precision to the data.
        is_inexact = jnp.issubdtype(kernel.dtype, jnp.inexact)
        self.kernel = checked if is_inexact else jnp.asarray(_inputs.snapshot(kernel))

    @property
    def dtype(self) -> np.dtype:
        return _inputs.working_dtype(self.kernel.dtype)

    def domain(self, y_shape: tuple[int, ...]) -> tuple[int, ...]:
        require_shape("y", y_shape, self.shape)
        return self.shape

    def promoted(self, data_dtype: DTypeLike) -> "FourierMultiplier":
        dtype = _inputs.working_dtype(self.kernel.dtype, data_dtype)
        return _multiplier(self.kernel.astype(dtype), self.shape)

    def squared_norm(self) -> Scalar:
        """‖A‖², the largest squared modulus of the kernel's Fourier transform."""
        return self.promoted(self.dtype).squared_norm()


class FourierMultiplier(AbstractKnownNorm, AbstractCirculantNormal):
    """A convolution held as its transfer function, which is then computed only once.

    Attributes:
        real, imag: Its parts, over half of the last axis unless the operator `is_complex`.
    """

    real: Float[Array, "*frequencies"]
    imag: Float[Array, "*frequencies"]
    shape: tuple[int, ...] = eqx.field(static=True)
    is_complex: bool = eqx.field(static=True)

    @property
    def dtype(self) -> np.dtype:
        return np.promote_types(self.real.dtype, np.complex64 if self.is_complex else np.float32)

    def domain(self, y_shape: tuple[int, ...]) -> tuple[int, ...]:
        require_shape("y", y_shape, self.shape)
        return self.shape

    def apply(self, x: Array) -> Array:
        require_shape("x", x.shape, self.shape)
        return _filtered(jax.lax.complex(self.real, self.imag), x)

    def adjoint(self, r: Array) -> Array:
        require_shape("r", r.shape, self.shape)
        return _filtered(jax.lax.complex(self.real, -self.imag), r)

    def power_spectrum(self) -> Float[Array, "*frequencies"]:
        return self.real**2 + self.imag**2

    def squared_norm(self) -> Scalar:
        return jnp.max(self.power_spectrum())


def _filtered(transfer: Array, x: Array) -> Array:
    return fft.from_spectrum(transfer * fft.spectrum(x), x)


@_jax.jit
def _multiplier(kernel: Array, shape: tuple[int, ...]) -> FourierMultiplier:
    padded = jnp.pad(kernel, [(0, n - k) for n, k in zip(shape, kernel.shape, strict=True)])
    centred = jnp.roll(padded, [-(k // 2) for k in kernel.shape], range(kernel.ndim))
    transfer = fft.spectrum(centred)
    return FourierMultiplier(transfer.real, transfer.imag, shape, _tree.is_complex(kernel))
