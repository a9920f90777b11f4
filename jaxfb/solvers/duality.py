"""The duality gap of a linear loss with a regularizer that knows its conjugate.

For any θ, weak duality bounds the distance of F(x) + R(x) from its minimum by

    Σ wᵢ[f(uᵢ) + f*(θᵢ) − uᵢθᵢ]  +  [R(x) + R*(v) − ⟨v, x⟩],    v = −Aᴴ(wθ).

Both brackets are non-negative, so a large offset in y cancels in neither. θ is f′(u), moved until
v is orthogonal to the unpenalised subspace, then shrunk until R*(v) is finite. An intercept
also needs Σ wθ = 0, which holds at the best one, and which neither change upsets.

An R that is a `Composite` has dual variables p of its own, and multipliers q for any bounds. Then
θ first moves towards one with v = Dᴴp + q, and only v − q has to be shrunk.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfb import _jax, _tree
from jaxfb._types import Count, Flag, LinearMap, Scalar
from jaxfb.linalg.conjugate_gradient import conjugate_gradient
from jaxfb.losses.base import AbstractLoss
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.operators.curvature import along_rows
from jaxfb.operators.hessians import AbstractFeatureHessian, AbstractHessian
from jaxfb.regularizers.base import AbstractConjugable, AbstractRegularizer, declares
from jaxfb.regularizers.composite import composite_of
from jaxfb.solvers.backward import manifold_of
from jaxfb.solvers.features import has_pieces
from jaxfb.solvers.problem import Evaluation

# Budgets of the unpenalised fit: its Newton steps, the halvings of each, and conjugate gradient's.
_MAX_FIT_STEPS, _MAX_HALVINGS, _MAX_CG_STEPS = 50, 80, 1000


class DualPoint(NamedTuple):
    """θ, and Aᴴ(wθ), which is −v."""

    theta: Array
    gradient: Array

    def moved(self, loss: AbstractLinearLoss, predictor: Array, step: Array) -> "DualPoint":
        """This after a `step` in x, to first order."""
        change = loss.dual_change(predictor, loss.predictor(step))
        return DualPoint(self.theta + change, self.gradient + loss.adjoint_of(change))

    def towards(self, loss: AbstractLinearLoss, predictor: Array, change: Array) -> "DualPoint":
        """This after a step that changes the gradient by about `change`, as far as A can."""
        unit = _tree.unit(change)
        change = _tree.scale(1 / unit, change)
        direction = loss.hessian_at(predictor).deconvolved(change)
        response = _tree.zeros_like(self).moved(loss, predictor, direction)
        size = _tree.reciprocal(_tree.norm(response.gradient))
        length = _tree.dot(_tree.scale(size, response.gradient), change) * size
        return _tree.add_scaled(self, unit * length, response)


class Gap(NamedTuple):
    """The two brackets of a duality gap, for F + sR at the continuation factor s.

    Attributes:
        lower_bound: The dual value of the same point for F + R itself, which min (F + R) exceeds.
        violation: The factor by which v had to shrink.
    """

    of_loss: Scalar
    of_penalty: Scalar
    lower_bound: Scalar
    violation: Scalar

    @property
    def total(self) -> Scalar:
        return jnp.maximum(self.of_loss + self.of_penalty, 0)


class DualProblem(NamedTuple):
    """v is made orthogonal to the unpenalised subspace, or to a `wider` one."""

    loss: AbstractLinearLoss
    regularizer: AbstractConjugable
    wider: LinearMap | None = None

    def widened(self, manifold: AbstractManifold, is_wanted: Flag) -> "DualProblem":
        """With v = 0 wherever x is off its bounds, which no shrinking gives under an open side."""
        x = manifold.point
        unpenalised = self.regularizer.unpenalised_subspace(x)
        if unpenalised is None or not has_pieces(self.regularizer, x):
            return self
        return self._replace(
            wider=lambda v: jnp.where(is_wanted, manifold.project(v), unpenalised(v))
        )

    def gap(
        self,
        at: Evaluation,
        stepped: AbstractManifold,
        gradient_scale: Scalar,
        factor: Scalar | float = 1.0,
        refits: bool = True,
    ) -> Gap:
        """An upper bound on F(x) + sR(x) − min (F + sR), with s = `factor`.

        `stepped` is the manifold of a Forward–Backward step from x. A gradient in the unpenalised
        subspace that is at rounding level against `gradient_scale` counts as none. If it `refits`,
        a larger one is removed first.
        """
        fixed = self._replace(loss=self.loss.only_at(at.predictor))
        dual = DualPoint(at.dual, at.gradient)
        if refits:
            dual, gradient_scale = fixed.improved(at, dual, stepped, gradient_scale, factor)
        return fixed.gap_at(at, dual, stepped, gradient_scale, factor)

    def improved(
        self,
        at: Evaluation,
        dual: DualPoint,
        stepped: AbstractManifold,
        gradient_scale: Scalar,
        factor: Scalar | float,
    ) -> tuple[DualPoint, Scalar]:
        """`dual`, moved to where it has to shrink less; and the `gradient_scale` that it met."""
        loss, x, predictor = self.loss, at.x, at.predictor
        unpenalised = self.wider or self.regularizer.unpenalised_subspace(x)
        composite = composite_of(self.regularizer, x)
        if composite:
            _, unmatched = composite.multipliers(_tree.scale(-1 / factor, dual.gradient), stepped)
            dual = dual.towards(loss, predictor, _tree.scale(factor, unmatched))
        if unpenalised is None:
            return dual, gradient_scale
        gradient, _ = self._with_multipliers(x, dual.gradient, stepped, factor)
        eps, size = _tree.eps(x), _tree.norm(unpenalised(gradient))
        rtol = jnp.maximum(eps * gradient_scale / size, eps**0.75)

        def fitted(dual: DualPoint) -> DualPoint:
            step = _solve_within(unpenalised, loss.hessian_at(predictor), -gradient, rtol)
            return dual.moved(loss, predictor, step)

        return _jax.select(rtol < 1, fitted, dual), gradient_scale + size

    def gap_at(
        self,
        at: Evaluation,
        dual: DualPoint,
        stepped: AbstractManifold,
        gradient_scale: Scalar,
        factor: Scalar | float,
    ) -> Gap:
        """The gap between x and `dual`, once that is shrunk to be feasible; or θ = 0, if less."""
        x, predictor = at.x, at.predictor
        loss, regularizer, eps = self.loss.only_at(predictor), self.regularizer, _tree.eps(x)
        gradient, slack = self._with_multipliers(x, dual.gradient, stepped, factor)
        is_usable = True
        if unpenalised := self.wider or regularizer.unpenalised_subspace(x):
            left = unpenalised(gradient)
            gradient, is_usable = gradient - left, _tree.norm(left) <= eps**0.7 * gradient_scale
        v = _tree.scale(-1 / factor, gradient)
        shrink = regularizer.dual_scale(v, stepped)
        v, value, penalty = _tree.scale(shrink, v), loss.value_at(predictor), regularizer.value(x)
        alignment = _tree.dot(v, penalised_part(regularizer, x))
        of_penalty = penalty + regularizer.conjugate(v) - alignment + shrink * slack
        u = loss.full_predictor(predictor)

        def of_loss(scale: Scalar) -> Scalar:
            gaps = loss.fenchel_young_gap(u, _tree.scale(scale, dual.theta))
            if loss.data.weights is not None:
                # A sample of no weight has no dual variable to be out of range.
                gaps = jnp.where(along_rows(loss.data.weights, gaps) > 0, gaps, 0)
            return jnp.sum(loss.weigh(gaps))

        own, of_last = jax.vmap(of_loss)(jnp.stack([shrink, shrink / factor]))
        lower_bound = (1 - 8 * eps) * (value + penalty) - of_last - of_penalty
        found = Gap(own, factor * of_penalty, jnp.fmax(lower_bound, 0), 1 / shrink)
        # θ = 0 is always feasible, and its gap is the objective.
        at_zero = Gap(value, factor * penalty, 0 * value, 1 / shrink)
        return _tree.where(is_usable & (found.total < at_zero.total), found, at_zero)

    def fit_unpenalised(self, wanted: Flag | bool = True) -> Array:
        """The minimiser of F over the unpenalised subspace, by damped Newton steps."""
        loss, origin = self.loss, self.loss.as_point("x", None)
        unpenalised, eps = self.regularizer.unpenalised_subspace(origin), _tree.eps(origin)
        if unpenalised is None:
            return origin

        def step(state: tuple[Array, Count, Flag]) -> tuple[Array, Count, Flag]:
            x, count, _ = state
            predictor = loss.predictor(x)
            u, value = loss.full_predictor(predictor), loss.value_at(predictor)
            floor, noise = eps**0.5 * loss.curvature_scale(u), 8 * eps * jnp.abs(value)
            hessian = loss.hessian_with(loss.f_double_prime(u).plus(floor))
            move = _solve_within(unpenalised, hessian, -loss.gradient_at(predictor), eps**0.75)
            change = loss.predictor(move)

            def value_after(t: Scalar) -> Scalar:
                return loss.value_at(predictor + _tree.scale(t, change))

            t = jax.lax.while_loop(
                lambda t: ~(value_after(t) <= value + noise) & (t > 0.5**_MAX_HALVINGS),
                lambda t: t / 2,
                _tree.as_real(1, x),
            )
            return x + _tree.scale(t, move), count + 1, value_after(t) < value - noise

        start = (origin, jnp.int32(0), jnp.asarray(wanted))
        return jax.lax.while_loop(lambda s: s[2] & (s[1] < _MAX_FIT_STEPS), step, start)[0]

    def is_penalised(self, like: Array) -> Flag:
        """Whether R penalises any direction at all."""
        probe = penalised_part(self.regularizer, _tree.random_like(like))
        return _tree.max_abs(probe) > _tree.eps(like) ** 0.5

    def can_close(self, fitted: Evaluation) -> Flag:
        """Whether R is strong enough that rounding errors in ∇F leave a dual point feasible."""
        regularizer, gradient = self.regularizer, penalised_part(self.regularizer, fitted.gradient)
        margin = _tree.eps(gradient) ** (2 / 3)
        composite = composite_of(regularizer, gradient)
        if composite and not composite.has_direct_prox:
            # Rounding errors have no pattern, so the dual variables that carry them are no larger.
            lam = jnp.where(composite.weights > 0, composite.weights, jnp.max(composite.weights))
            return margin * _tree.max_abs(gradient) < jnp.min(lam)

        # Of both signs, since a one-sided constraint may resist only one of them.
        errors = jnp.stack([margin * gradient, -margin * gradient])
        at_zero = manifold_of(regularizer, _tree.zeros_like(fitted.x))
        return jnp.min(jax.vmap(lambda v: regularizer.dual_scale(v, at_zero))(errors)) > 0.5

    def _with_multipliers(
        self, x: Array, gradient: Array, stepped: AbstractManifold, factor: Scalar | float
    ) -> tuple[Array, Scalar | float]:
        """`gradient` + sq, for multipliers q of R's bounds; and ⟨q, bound − x⟩ ≥ 0."""
        composite = composite_of(self.regularizer, x)
        if composite is None or composite.bounds is None:
            return gradient, 0.0
        unpenalised = self.regularizer.unpenalised_subspace(x) or jnp.zeros_like
        q = composite.stretched(-gradient / factor, stepped, unpenalised)
        return gradient + factor * q, _tree.dot(q, stepped.point - x)


def dual_problem(loss: AbstractLoss, regularizer: AbstractRegularizer) -> DualProblem | None:
    if not (isinstance(loss, AbstractLinearLoss) and loss.has_conjugate):
        return None
    return DualProblem(loss, regularizer) if declares(regularizer, AbstractConjugable) else None


def penalised_part(regularizer: AbstractConjugable, v: PyTree) -> PyTree:
    """`v` less its projection on the unpenalised subspace."""
    unpenalised = regularizer.unpenalised_subspace(v)
    return v if unpenalised is None else _tree.sub(v, unpenalised(v))


def _solve_within(
    project: LinearMap, hessian: AbstractHessian, b: Array, rtol: Scalar | float
) -> Array:
    """Solves `hessian`(d) = b within the range of `project`."""
    inverse_diagonal = 1.0
    if isinstance(hessian, AbstractFeatureHessian):
        diagonal = along_rows(hessian.diagonal(), b)
        inverse_diagonal = _tree.reciprocal(diagonal)
    # Most such subspaces hold only the constants, for which one step does.
    return conjugate_gradient(
        lambda d: project(hessian(d)),
        project(b),
        rtol,
        min(50 + 4 * b.size, _MAX_CG_STEPS),
        lambda r: project(_tree.scale(inverse_diagonal, r)),
        chunk=1,
    )[0]
