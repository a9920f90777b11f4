"""What a regularizer must provide, and the capabilities that it may declare besides.

| declares | gains |
| --- | --- |
| `AbstractRegularizer` | first-order solvers, derivatives |
| `AbstractPartlySmooth` | `Hybrid`, `analyze`, derivatives on the manifold |
| `AbstractConjugable` | a duality gap |
| `AbstractThresholding` | `lambda_max`, a default grid for `path` |
| `AbstractBlockSeparable` | working sets, a step for each column of A |
| `AbstractPiecewiseQuadratic` | an active-set method for least squares on a CPU |
"""

import abc
import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, Self, TypeGuard, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Integer, PyTree

from jaxfb import _inputs, _jax, _tree
from jaxfb._types import Flag, Scalar, ScalarLike
from jaxfb.manifolds.base import AbstractManifold

T = TypeVar("T")
M = TypeVar("M", bound=AbstractManifold)


class AbstractRegularizer(eqx.Module):
    """A proper, closed, convex function R with a computable prox.

    Example:
        >>> import jax.numpy as jnp, jaxfb as fb
        >>> class NonNegative(fb.AbstractRegularizer):
        ...     def __call__(self, x):
        ...         return jnp.where(jnp.all(x >= 0), 0.0, jnp.inf)
        ...     def prox(self, z, gamma=1.0):
        ...         return jnp.maximum(z, 0)
        >>> NonNegative().prox(jnp.array([-1.0, 2.0])).tolist()
        [0.0, 2.0]
    """

    @abc.abstractmethod
    def __call__(self, x: PyTree) -> Scalar:
        """R(x)."""

    @abc.abstractmethod
    def prox(self, z: PyTree, gamma: ScalarLike = 1.0) -> PyTree:
        """The minimiser of ½‖x − z‖² + γR(x), shaped like `z`."""


class AbstractPartlySmooth(AbstractRegularizer, Generic[M]):
    """A regularizer whose prox reports the manifold that it landed on (Definition 3.1).

    The prox comes in two halves. `identify` makes the discrete choices and is never
    differentiated; `prox_on` is smooth once they are made, and gives every derivative.
    Both receive arrays, with γ in the real precision of `z`.
    """

    @abc.abstractmethod
    def value(self, x: PyTree) -> Scalar:
        """R(x), with a derivative that is finite everywhere and exact along the manifold of x."""

    @abc.abstractmethod
    def identify(
        self, z: PyTree, gamma: Array, previous: M | None = None, tol: Scalar | None = None
    ) -> M:
        """The manifold at the prox of γR at `z`; its `point` is that prox.

        With γ = 0 it reads the structure of a feasible `z`. A `z` that is not finite gives a
        point that is not finite, promptly.

        Args:
            z: The point to move from.
            gamma: The step γ ≥ 0.
            previous: The manifold of an earlier call, from which an iterative prox starts.
            tol: The distance from the exact prox that an iterative prox may stop at; `None` asks
                for rounding error, and infinity allows any point. Its structure is always exact.
        """

    @abc.abstractmethod
    def prox_on(self, manifold: M, z: PyTree, gamma: Scalar) -> PyTree:
        """The prox of γR at `z`, with the structure held at that of `manifold`.

        It is differentiable to any order in `z`, `gamma` and the regularizer's own numbers, so it
        takes from `manifold` only what is discrete: a support, signs, a rank.
        """

    @abc.abstractmethod
    def is_polyhedral(self, x: PyTree) -> bool:
        """Whether R is piecewise affine on the space that `x` belongs to."""

    @abc.abstractmethod
    def is_valid(self) -> Flag:
        """Whether the regularizer's numbers are in range, for those only known under `jit`."""

    @abc.abstractmethod
    def scaled(self, factor: Scalar) -> Self:
        """The regularizer factor · R, for a factor ≥ 0. Constraints stay in force at 0."""

    def __call__(self, x: PyTree) -> Scalar:
        return _value(self, _inputs.tree("x", x))

    def prox(self, z: PyTree, gamma: ScalarLike = 1.0) -> PyTree:
        return _prox(
            self, _inputs.tree("z", z), _inputs.scalar("gamma", gamma, _inputs.NON_NEGATIVE)
        )


class AbstractWeighted(AbstractPartlySmooth[M]):
    """A penalty that is linear in its leaves, all of which are non-negative weights."""

    def is_valid(self) -> Flag:
        return _inputs.holds(_inputs.NON_NEGATIVE, self)

    def scaled(self, factor: Scalar) -> Self:
        return _tree.scale(factor, self)


class AbstractConjugable(AbstractPartlySmooth[M]):
    """A regularizer that can bound its convex conjugate R*, which is what a duality gap needs."""

    @abc.abstractmethod
    def unpenalised_subspace(self, x: PyTree) -> Callable[[PyTree], PyTree] | None:
        """The orthogonal projection on the directions along which R is constant everywhere.

        `None` if the shapes alone rule them out, short of R vanishing altogether.
        """

    @abc.abstractmethod
    def dual_scale(self, v: PyTree, manifold: M) -> Scalar:
        """An s in [0, 1] with R*(s v) finite, which tends to 1 as `v` nears a subgradient.

        `v` is orthogonal to the unpenalised subspace. `manifold` comes from a prox step in which
        `v` was −∇F, for a regularizer that needs the dual variables of its prox.
        """

    @abc.abstractmethod
    def conjugate(self, v: PyTree) -> Scalar:
        """R*(v) = sup ⟨v, x⟩ − R(x), for a `v` that `dual_scale` has brought into its domain."""


class AbstractThresholding(AbstractConjugable[M]):
    """A regularizer that holds x at 0 against any gradient that is small enough."""

    @abc.abstractmethod
    def polar(self, v: PyTree, manifold: M | None = None) -> Scalar:
        """The least c with v ∈ c ∂R(0), for `v` orthogonal to the unpenalised subspace.

        For a norm this is the dual norm. Given the `manifold` of `dual_scale`, an upper bound
        that is tight at a solution will do.
        """


class AbstractGauge(AbstractThresholding[M]):
    """A positively homogeneous regularizer, such as a norm: R* is 0 on {v : polar(v) ≤ 1}."""

    def dual_scale(self, v: PyTree, manifold: M) -> Scalar:
        return 1 / jnp.maximum(self.polar(v, manifold), 1)

    def conjugate(self, v: PyTree) -> Scalar:
        return _tree.as_real(0, v)


class AbstractBlockSeparable(AbstractPartlySmooth[M]):
    """A sum of terms on disjoint blocks of one array x, each of which is least at 0.

    Its manifold is a set of nonzero blocks, and `identify` also takes a `gamma` shaped like x
    that is constant on each block.
    """

    @abc.abstractmethod
    def restrict(self, features: Integer[Array, " size"], x: Array) -> "AbstractBlockSeparable":
        """R as a function of `x[features]`, which are distinct, with all others at 0."""

    @abc.abstractmethod
    def violation(self, v: Array) -> Float[Array, "..."]:
        """Each entry's KKT violation: `v` on its block, over the least that moves it from 0."""

    @abc.abstractmethod
    def block_max(self, values: Float[Array, "*x"]) -> Float[Array, "*x"]:
        """For each entry, the largest of the `values` in its block."""


class Pieces(NamedTuple):
    """R(x) = Σ weightᵢ|xᵢ| + (ridgeᵢ/2)xᵢ² for lower ≤ x ≤ upper. Each is a scalar or a vector."""

    weight: Float[Array, "..."]
    ridge: Float[Array, "..."]
    lower: Float[Array, "..."]
    upper: Float[Array, "..."]


class AbstractPiecewiseQuadratic(AbstractPartlySmooth[M]):
    """A sum of terms on single entries, each quadratic between its bounds but for a kink at 0."""

    @abc.abstractmethod
    def pieces(self, x: Float[Array, "..."]) -> Pieces:
        """R's numbers for the flattened entries of a real `x`, in its precision."""


def declares(regularizer: AbstractRegularizer, capability: type[T]) -> TypeGuard[T]:
    """Whether `regularizer`, and every regularizer that it is made of, has `capability`."""

    def is_part(node: object) -> bool:
        return node is not regularizer and isinstance(node, AbstractRegularizer)

    parts = filter(is_part, jax.tree.leaves(regularizer, is_leaf=is_part))
    return isinstance(regularizer, capability) and all(declares(p, capability) for p in parts)


def ratio(size: Float[Array, "..."], weight: Float[Array, "..."]) -> Float[Array, "..."]:
    """size / weight, where 0/0 is 0 and any other size over 0 is infinite."""
    quotient = jnp.where(weight > 0, size / jnp.where(weight > 0, weight, 1), jnp.inf)
    return jnp.where(size <= 0, 0, quotient)


@_jax.jit
def _value(regularizer: AbstractPartlySmooth, x: PyTree) -> Scalar:
    return regularizer.value(x)


def prox_and_manifold(
    regularizer: AbstractPartlySmooth[M],
    z: PyTree,
    gamma: Array,
    previous: M | None = None,
    tol: Scalar | None = None,
) -> tuple[PyTree, M]:
    """The point that `identify` finds, with the derivatives of `prox_on`, and its manifold."""
    manifold = _jax.stop_gradient(regularizer).identify(
        *_jax.stop_gradient((z, gamma, previous, tol))
    )
    return _point_of((regularizer, z, gamma), manifold), manifold


@eqx.filter_custom_jvp
def _point_of(inputs: PyTree, manifold: AbstractManifold) -> PyTree:
    return manifold.point


@_point_of.def_jvp
def _point_of_jvp(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    inputs, manifold = primals
    _, tangent = _jax.jvp(lambda r, z, gamma: r.prox_on(manifold, z, gamma), inputs, tangents[0])
    return _point_of(inputs, manifold), tangent


@functools.partial(_jax.jit, like=1)
def _prox(regularizer: AbstractPartlySmooth, z: PyTree, gamma: Scalar) -> PyTree:
    x, _ = prox_and_manifold(regularizer, z, _tree.as_real(gamma, z))
    # Weights that were out of range under `jit` have no status to report through.
    return _tree.scale(jnp.where(regularizer.is_valid() & (gamma >= 0), 1, jnp.nan), x)
