"""What a linear map must provide, and the capabilities that it may declare besides."""

import abc

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Inexact, Integer

from jaxfb import _tree
from jaxfb._types import AnyArray, Count, Scalar
from jaxfb.linalg import fft


class AbstractOperator(eqx.Module):
    """A linear map A between arrays."""

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype:
        """The dtype of Ax."""

    @property
    def x_dtype(self) -> np.dtype:
        """The dtype of x, which may be real although Ax is complex."""
        return self.dtype

    @abc.abstractmethod
    def domain(self, y_shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of an x for which Ax has `y_shape`; a `ValueError` if there is none."""

    @abc.abstractmethod
    def apply(self, x: Array) -> Array:
        """Ax."""

    @abc.abstractmethod
    def adjoint(self, r: Array) -> Array:
        """Aᴴr, or its real part if x is real."""

    def apply_to_sparse(self, x: Array) -> Array:
        """Ax, at a cost that may follow the nonzero features. It need not be differentiable."""
        return self.apply(x)

    def observed(self, y: AnyArray, fill: np.ndarray) -> AnyArray:
        """The NumPy or JAX array `y`, with `fill` at any entries that A declares unobserved."""
        return y


class AbstractKnownNorm(AbstractOperator):
    """An operator whose norm has a closed form."""

    @abc.abstractmethod
    def squared_norm(self) -> Scalar:
        """‖A‖²."""


class AbstractCirculantNormal(AbstractOperator):
    """An operator for which the FFT diagonalises AᴴA."""

    @abc.abstractmethod
    def power_spectrum(self) -> Float[Array, "..."]:
        """The eigenvalues of AᴴA: one for each entry of `fft.spectrum(x)`, or one for all."""

    def normal(self, x: Array) -> Array:
        """AᴴAx, at the cost of one product and not two."""
        return fft.from_spectrum(_tree.scale(self.power_spectrum(), fft.spectrum(x)), x)


class AbstractMatrix(AbstractOperator):
    """An m×n operator whose columns can be taken. It maps (n,) to (m,), and (n, k) to (m, k)."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """(m, n)."""

    @property
    def room_per_column(self) -> int:
        """About how many entries `columns` sets aside for each of its indices."""
        return self.shape[0]

    @abc.abstractmethod
    def columns(self, indices: Integer[Array, " capacity"], count: Count) -> "AbstractMatrix":
        """A[:, indices], for distinct indices, at a cost that follows `count`.

        Only that many columns are in use: x must be 0 on the rest, and results are unspecified
        there.
        """

    @abc.abstractmethod
    def squared_column_norms(self, weights: Float[Array, "m ..."] | None) -> Float[Array, "n ..."]:
        """Σᵢ wᵢ|Aᵢⱼ|² for each column j, and for each task if `weights` has tasks."""

    def domain(self, y_shape: tuple[int, ...]) -> tuple[int, ...]:
        rows, columns = self.shape
        if len(y_shape) not in (1, 2) or y_shape[0] != rows:
            raise ValueError(
                f"`y` must have shape ({rows},) or ({rows}, tasks) to match `A` of shape "
                f"{self.shape}, but has shape {y_shape}."
            )
        return (columns, *y_shape[1:])


class AbstractDenseMatrix(AbstractMatrix):
    """A matrix whose Gram matrix is one matrix product away."""

    @property
    @abc.abstractmethod
    def array(self) -> Inexact[Array, "m n"]:
        """A itself."""

    @abc.abstractmethod
    def less(self, means: Inexact[Array, " n"]) -> "AbstractDenseMatrix":
        """A − 1 meansᵀ."""

    @abc.abstractmethod
    def rounded(self, by_column: bool) -> tuple["AbstractDenseMatrix", Float[Array, "..."]]:
        """A ≈ Bc: B in single precision with no entry above 1, and one c, or one per column."""

    @abc.abstractmethod
    def gram(
        self, weights: Float[Array, " m"] | None, means: Inexact[Array, " n"] | None = None
    ) -> Inexact[Array, "n n"]:
        """Aᴴ diag(w) A, for A `less` any `means`."""
