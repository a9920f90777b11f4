"""Total variation (Rudin, Osher and Fatemi, 1992)."""

import operator
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfb import _inputs, _tree
from jaxfb._types import ArrayLike, Flag, Scalar, ScalarLike
from jaxfb.linalg.roots import differentiable_root
from jaxfb.manifolds.regions import Regions
from jaxfb.prox import arrow_hurwicz, grid, labels
from jaxfb.prox.arrow_hurwicz import Bounds, clipped
from jaxfb.prox.edge_groups import EdgeGroups
from jaxfb.prox.flat_regions import Denoising, flat_regions, flattened
from jaxfb.prox.grid import Edges
from jaxfb.prox.labels import Labels
from jaxfb.prox.primal_dual_active_set import primal_dual_active_set
from jaxfb.regularizers._entries import LOWER, REAL_REMEDY, UPPER, require_array
from jaxfb.regularizers.base import AbstractGauge, ratio
from jaxfb.regularizers.composite import AbstractComposite, Composite


class TotalVariation(AbstractGauge[Regions], AbstractComposite[Regions]):
    """R(x) = λ Σ|forward differences| along every axis of x, which favours flat regions.

    x is one array, real or complex: a signal, an image or a volume. Differences do not wrap around.
    The prox of a real signal is direct. Any other is iterative, and starts from the solver's
    previous step. Either way its regions are exactly flat.

    Args:
        lam: A scalar; or, for a signal of n entries, one weight for each of its n − 1 differences.
        isotropic: Whether each entry counts the Euclidean norm of its forward differences, those
            past an edge being 0, in place of the sum of their moduli.
        lower: A scalar, below which no entry of a real x may lie.
        upper: Likewise, above.

    Example:
        >>> import jaxfb as fb
        >>> fb.TotalVariation(1.0).prox([0.0, 0.0, 3.0, 3.0]).tolist()
        [0.5, 0.5, 2.5, 2.5]
        >>> fb.TotalVariation(0.75, upper=2.0).prox([[4.0, 0.0], [0.0, 0.0]]).tolist()
        [[2.0, 0.5], [0.5, 0.5]]
        >>> round(float(fb.TotalVariation(1.0, isotropic=True)([[0.0, 3.0], [4.0, 4.0]])), 12)
        6.0
    """

    lam: Array
    isotropic: bool = eqx.field(static=True, default=False)
    lower: Array | None = None
    upper: Array | None = None

    def __init__(
        self,
        lam: ArrayLike,
        *,
        isotropic: bool = False,
        lower: ScalarLike | None = None,
        upper: ScalarLike | None = None,
    ) -> None:
        self.lam = _inputs.real("lam", lam, _inputs.NON_NEGATIVE)
        self.isotropic = _inputs.flag("isotropic", isotropic)
        self.lower = None if lower is None else _inputs.scalar("lower", lower, LOWER)
        self.upper = None if upper is None else _inputs.scalar("upper", upper, UPPER)
        if self.lam.ndim > 1:
            raise ValueError(f"`lam` must be a scalar or a vector, but has shape {self.lam.shape}.")
        ends = jax.tree.leaves((self.lower, self.upper))
        if len(ends) == 2 and _inputs.culprit(operator.le, *ends) is not None:
            raise ValueError("`lower` must not exceed `upper`.")

    def value(self, x: PyTree) -> Scalar:
        lam, bounds, differences = self._weights(x), self._bounds(x), grid.differences(x)
        _, directions = self._groups.decompose(differences)
        total = _tree.dot(_tree.scale(lam, directions), differences)
        if bounds is None:
            return total
        return jnp.where(jnp.any((x < bounds.lower) | (x > bounds.upper)), jnp.inf, total)

    def identify(
        self, z: PyTree, gamma: Array, previous: Regions | None = None, tol: Scalar | None = None
    ) -> Regions:
        lam, bounds = self._weights(z), self._bounds(z)
        problem = Denoising(z, gamma * lam, self._groups, bounds)
        if self._has_direct_prox(z):
            point, regions, dual = _on_signal(problem, previous)
        else:
            dual = _tree.zeros_like(grid.differences(z)) if previous is None else previous.dual
            tol = _tree.as_real(0 if tol is None else tol, z)
            point, regions, dual = flat_regions(problem, dual, tol)
        point = jnp.where(jnp.any(problem.threshold > 0), point, clipped(z, bounds))
        if bounds is not None:
            point = jnp.where(jnp.isfinite(z), point, jnp.nan)
        return self._manifold(point, regions, dual)

    def prox_on(self, manifold: Regions, z: PyTree, gamma: Scalar) -> PyTree:
        threshold, bounds, fixed = gamma * self._weights(z), self._bounds(z), jnp.zeros_like(z)
        if bounds is not None and manifold.bounds is not None:
            ends = jnp.where(manifold.point <= manifold.bounds.lower, *bounds)
            fixed = jnp.where(manifold.free, 0, ends)

        def prox_with(directions: Edges) -> Array:
            return fixed + manifold.project(z - grid.adjoint(_tree.scale(threshold, directions)))

        if self.is_polyhedral(z):
            return prox_with(manifold.signs)

        diagonal = manifold.hessian_diagonal()
        assert diagonal is not None

        def residual(x: Array) -> Array:
            return x - prox_with(manifold.directions_at(fixed + manifold.project(x)))

        # The directions of the jumps depend on the prox itself.
        return differentiable_root(residual, manifold.point, diagonal=1 + gamma * diagonal)

    def is_polyhedral(self, x: PyTree) -> bool:
        return self._groups.is_polyhedral(x)

    def is_valid(self) -> Flag:
        valid = _inputs.holds(_inputs.NON_NEGATIVE, self.lam)
        valid &= _inputs.holds(LOWER, self.lower) & _inputs.holds(UPPER, self.upper)
        bounds = self._bounds(self.lam)
        return valid if bounds is None else valid & (bounds.lower <= bounds.upper)

    def scaled(self, factor: Scalar) -> Self:
        return eqx.tree_at(lambda regularizer: regularizer.lam, self, _tree.scale(factor, self.lam))

    def unpenalised_subspace(self, x: PyTree) -> Callable[[PyTree], PyTree]:
        if self.lam.ndim == 0:
            return lambda v: jnp.full_like(v, jnp.mean(v))
        segments = labels.connect((self._weights(x) > 0,))
        return lambda v: labels.average(segments, v)

    def polar(self, v: PyTree, manifold: Regions | None = None) -> Scalar:
        lam = self._weights(v)
        guess = None if manifold is None else _tree.scale(lam, manifold.dual)
        if guess is None and v.ndim > 1:
            weights, D = (_tree.as_real(1, v),) * v.ndim, self._groups.analysis(v)
            guess = arrow_hurwicz.least_dual(D, v - jnp.mean(v), weights, grid.step_budget(v))
        sizes, _ = self._groups.decompose(grid.completed(v, guess))
        if lam.ndim:
            # Where there is no weight, all that is left of the running sum is its rounding error.
            return jnp.max(ratio(jnp.where(lam > 0, sizes[0], 0), lam))
        return ratio(_tree.max_abs(sizes), lam)

    def composite(self, x: PyTree) -> Composite | None:
        lam, bounds, is_direct = self._weights(x), self._bounds(x), self._has_direct_prox(x)
        if is_direct and bounds is None:
            return None
        D, spectrum = self._groups.analysis(x), grid.power_spectrum(x)
        return Composite(D, lam, bounds, spectrum, is_direct, lambda m, _: m.dual, self._snapped)

    def _snapped(self, x: Array, dual: PyTree) -> tuple[Regions, Regions]:
        zero, lam, bounds = _tree.as_real(0, x), self._weights(x), self._bounds(x)
        # An edge with no weight is never flat.
        dual = tuple(jnp.where(lam > 0, p, 1) for p in dual)
        least_jump = jnp.where(lam > 0, zero, -jnp.inf)
        point, regions, _ = flattened(x, dual, self._groups, bounds, least_jump, zero + jnp.inf)
        plain = self._manifold(clipped(x, bounds), labels.indices(x), dual)
        return self._manifold(point, regions, dual), plain

    @property
    def _groups(self) -> EdgeGroups:
        return EdgeGroups(self.isotropic)

    def _has_direct_prox(self, x: Array) -> bool:
        return x.ndim == 1 and not _tree.is_complex(x)

    def _manifold(self, point: Array, regions: Labels, dual: Edges | None) -> Regions:
        lam = self._weights(point)
        if lam.ndim:
            regions = jnp.maximum(regions, labels.connect((lam > 0,)))
        else:
            regions = jnp.where(lam > 0, regions, labels.indices(point))
        return Regions(point, lam, regions, dual, self._groups, self._bounds(point))

    def _weights(self, x: PyTree) -> Float[Array, "..."]:
        require_array(x)
        if self.lam.ndim and (self.lam.size + 1,) != x.shape:
            raise ValueError(
                f"`lam` must be a scalar, or have one weight per difference of a signal, but its "
                f"shape is {self.lam.shape} and that of x is {x.shape}."
            )
        return _tree.as_real(self.lam, x)

    def _bounds(self, x: Array) -> Bounds | None:
        if self.lower is None and self.upper is None:
            return None
        if _tree.is_complex(x):
            raise TypeError(f"`lower` and `upper` need a real x, not {x.dtype}. {REAL_REMEDY}")
        lower = -jnp.inf if self.lower is None else self.lower
        upper = jnp.inf if self.upper is None else self.upper
        return Bounds(_tree.as_real(lower, x), _tree.as_real(upper, x))


def _on_signal(problem: Denoising, previous: Regions | None) -> tuple[Array, Labels, Edges | None]:
    """As `flat_regions`. Clipping reverses no jump, so it undoes nothing of the prox."""
    z, threshold, _, bounds = problem
    guess = None if previous is None else previous.signs[0]
    point, regions = primal_dual_active_set(z, threshold, guess)
    # With no threshold, the rounding of a run's mean would split the run.
    regions = jnp.where(jnp.any(threshold > 0), regions, labels.connect((jnp.diff(z) == 0,)))
    if bounds is None:
        return point, regions, None
    (jumps,), (sums,) = grid.differences(point), grid.matching_dual(z - point)
    inner = jnp.clip(sums * _tree.reciprocal(threshold), -1, 1)
    return clipped(point, bounds), regions, (jnp.where(jumps == 0, inner, jnp.sign(jumps)),)
