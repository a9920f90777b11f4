"""What a loss must provide."""

import abc
from typing import ClassVar, Self

import equinox as eqx
from jaxtyping import PyTree

from jaxfb import _inputs, _jax
from jaxfb._types import Flag, Scalar
from jaxfb.operators.hessians import AbstractHessian


class AbstractForwardOperator(eqx.Module):
    """The forward half of a splitting: ∇F, or any cocoercive operator.

    It is evaluated through a linear `predictor`, such as Ax. The predictor of an extrapolated point
    is then an extrapolation of predictors, and costs no product with A.
    """

    @abc.abstractmethod
    def predictor(self, x: PyTree) -> PyTree:
        """The affine function of x that everything else is computed from."""

    @abc.abstractmethod
    def gradient_at(self, predictor: PyTree) -> PyTree:
        """∇F, as the direction of steepest ascent: the conjugate of `jax.grad` on complex x."""

    @abc.abstractmethod
    def secant(self, move: PyTree, new: PyTree, old: PyTree) -> Scalar:
        """⟨∇F(x + move) − ∇F(x), move⟩, given the `new` and `old` predictors."""


class AbstractLoss(AbstractForwardOperator):
    """A smooth convex function F. The predictor of 0 is 0.

    Attributes:
        is_self_concordant: Whether ∇²F changes by a bounded factor over a bounded move of the
            predictor (Bach, 2010), so that a quadratic model of F is worth minimising.
        has_samples: Whether F is a sum over the entries of Ax.
        is_gradient: False for an operator that is the gradient of no function.
    """

    is_self_concordant: ClassVar[bool] = False
    has_samples: ClassVar[bool] = False
    is_gradient: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def lipschitz(self) -> Scalar | None:
        """The Lipschitz constant 1/β of ∇F, or `None` if only backtracking can find it."""

    @property
    @abc.abstractmethod
    def is_quadratic(self) -> bool:
        """Whether ∇²F is the same everywhere."""

    @abc.abstractmethod
    def value_at(self, predictor: PyTree) -> Scalar:
        """F, less its `constant`."""

    @abc.abstractmethod
    def hessian_at(self, predictor: PyTree) -> AbstractHessian:
        """∇²F."""

    @abc.abstractmethod
    def column_norms(self, x: PyTree, guess: PyTree | None = None) -> PyTree:
        """The scale of each entry of x: about the norm of its column of A, and never 0."""

    @abc.abstractmethod
    def rough_beta(self, predictor: PyTree, direction: PyTree) -> Scalar:
        """A cheap positive guess at β, from the curvature along `direction`."""

    @abc.abstractmethod
    def as_point(self, name: str, x: PyTree | None) -> PyTree:
        """The arrays `x` in the shape and dtype that F takes, or zeros for `None`."""

    @abc.abstractmethod
    def is_valid(self) -> Flag:
        """Whether weights, labels and the like are in range, for those only known under `jit`."""

    @property
    def may_have_no_minimiser(self) -> bool:
        """Whether F may be bounded below and yet fall for ever along some direction."""
        return self.is_gradient

    @property
    def constant(self) -> Scalar | None:
        """A term of F that `value_at` leaves out."""
        return None

    # ∇F in two steps, through a dual point θ. Unless F has an A, that is ∇F itself.

    def dual_at(self, predictor: PyTree) -> PyTree:
        return self.gradient_at(predictor)

    def dual_change(self, predictor: PyTree, change: PyTree) -> PyTree:
        """That of θ for a `change` of the predictor, to first order."""
        return self.hessian_at(predictor)(change)

    def balanced(self, predictor: PyTree, theta: PyTree) -> PyTree:
        """`theta`, with no slope left along any intercept."""
        return theta

    def weigh(self, values: PyTree) -> PyTree:
        return values

    def unweighted_adjoint(self, r: PyTree) -> PyTree:
        return r

    def adjoint_of(self, theta: PyTree) -> PyTree:
        """Aᴴ(w · θ), shaped like x."""
        return self.unweighted_adjoint(self.weigh(theta))

    def with_intercept_in(self, predictor: PyTree) -> tuple[Self, PyTree]:
        """This loss for use at one predictor, and that with the best intercept added to it."""
        return self, predictor

    def whole_value_at(self, predictor: PyTree) -> Scalar:
        """F."""
        value, constant = self.value_at(predictor), self.constant
        return value if constant is None else value + constant

    def sparse_predictor(self, x: PyTree) -> PyTree:
        """`predictor`, where x may well be sparse and no derivative is needed."""
        return self.predictor(x)

    def __call__(self, x: PyTree) -> Scalar:
        """F(x)."""
        return _value(self, self.as_point("x", _inputs.tree("x", x)))

    def gradient(self, x: PyTree) -> PyTree:
        """∇F(x)."""
        return _gradient(self, self.as_point("x", _inputs.tree("x", x)))


@_jax.jit_on_mesh
def _value(loss: AbstractLoss, x: PyTree) -> Scalar:
    return loss.whole_value_at(loss.predictor(x))


@_jax.jit_on_mesh
def _gradient(loss: AbstractLoss, x: PyTree) -> PyTree:
    return loss.gradient_at(loss.predictor(x))
