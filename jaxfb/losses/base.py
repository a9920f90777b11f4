"""What a loss must provide."""

import abc
from typing import Any

import equinox as eqx
from jaxtyping import PyTree

from jaxfb import _inputs
from jaxfb._tree import Flag, Scalar
from jaxfb.losses.hessians import AbstractHessian


class AbstractField(eqx.Module):
    """The forward half of a splitting: ∇F, or any cocoercive operator.

    It is evaluated through an `image` that is affine in x, such as Ax. The image of an
    extrapolated point is then an extrapolation of images, and costs no product with A.
    """

    @abc.abstractmethod
    def image(self, x: PyTree) -> PyTree:
        """The affine function of x that everything else is computed from."""

    @abc.abstractmethod
    def gradient_at(self, image: PyTree) -> PyTree:
        """∇F, as the direction of steepest ascent: the conjugate of `jax.grad` on complex x."""

    @abc.abstractmethod
    def secant(self, move: PyTree, new: PyTree, old: PyTree) -> Scalar:
        """⟨∇F(x + move) − ∇F(x), move⟩, given the `new` and `old` images."""


class AbstractLoss(AbstractField):
    """A convex function F with a Lipschitz gradient. The image of 0 is 0."""

    @property
    @abc.abstractmethod
    def lipschitz(self) -> Scalar | None:
        """The Lipschitz constant 1/β of ∇F, or `None` if only backtracking can find it."""

    @property
    @abc.abstractmethod
    def is_quadratic(self) -> bool:
        """Whether ∇²F is the same everywhere."""

    @abc.abstractmethod
    def value_at(self, image: PyTree) -> Scalar:
        """F."""

    @abc.abstractmethod
    def hessian_at(self, image: PyTree) -> AbstractHessian:
        """∇²F."""

    @abc.abstractmethod
    def rough_beta(self, image: PyTree, direction: PyTree) -> Scalar:
        """A cheap positive guess at β, from the curvature along `direction`."""

    @abc.abstractmethod
    def as_point(self, name: str, x: PyTree | None) -> PyTree:
        """The arrays `x` in the shape and dtype that F takes, or zeros for `None`."""

    @abc.abstractmethod
    def is_valid(self) -> Flag:
        """Whether weights, labels and the like are in range, for those only known under `jit`."""

    def image_of_sparse(self, x: PyTree) -> PyTree:
        """`image`, where x may well be sparse and no derivative is needed."""
        return self.image(x)

    def __call__(self, x: Any) -> Scalar:
        """F(x)."""
        return self.value_at(self.image(self.as_point("x", _inputs.tree("x", x))))

    def gradient(self, x: Any) -> PyTree:
        """∇F(x)."""
        return self.gradient_at(self.image(self.as_point("x", _inputs.tree("x", x))))
