"""The backward step, for a regularizer that describes its manifold and for one that does not."""

from typing import TypeGuard

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfb import _jax, _tree
from jaxfb._types import Flag, Scalar
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.manifolds.point import Point
from jaxfb.regularizers.base import AbstractPartlySmooth, AbstractRegularizer, declares
from jaxfb.regularizers.prox import prox_parts
from jaxfb.solvers.prox_graph import ProxGraph, prox_point
from jaxfb.solvers.rounding import Norms


def has_manifold(regularizer: AbstractRegularizer) -> TypeGuard[AbstractPartlySmooth]:
    return declares(regularizer, AbstractPartlySmooth)


def backward(
    regularizer: AbstractRegularizer,
    z: PyTree,
    gamma: Array,
    previous: AbstractManifold | None = None,
    tol: Scalar | None = None,
) -> AbstractManifold:
    """The manifold whose point is the prox of γR at `z`. Arguments are as for `identify`."""
    if has_manifold(regularizer):
        return regularizer.identify(z, gamma, previous, tol)
    return prox_point(regularizer, z, gamma)


def manifold_of(regularizer: AbstractRegularizer, x: PyTree) -> AbstractManifold:
    """The manifold that `x` lies on, once it is made feasible."""
    if not has_manifold(regularizer):
        return Point(x, _tree.zeros_like(x), _tree.as_real(0, x))
    return backward(*_jax.stop_gradient((regularizer, x)), _tree.as_real(0, x))


def geometry(
    regularizer: AbstractRegularizer, manifold: AbstractManifold, norms: Norms | None = None
) -> AbstractManifold:
    """`manifold`; or for a bare prox, what its Jacobian says of the structure there.

    Given `norms`, that is made accurate enough for a Newton step.
    """
    if not isinstance(manifold, Point):
        return manifold
    if norms is None:
        return ProxGraph(regularizer, manifold.point, manifold.subgradient, manifold.gamma)
    return ProxGraph.at(regularizer, manifold, norms)


def is_least(regularizer: AbstractRegularizer, x: PyTree, value: Scalar, gamma: Scalar) -> Flag:
    """Whether `x`, where R has that `value`, minimises R. `gamma` is a step that suits F."""
    if has_manifold(regularizer):
        return value == 0
    moved = prox_point(regularizer, x, gamma / _tree.eps(x) ** 2).point
    return _tree.max_abs(_tree.sub(moved, x)) == 0


def has_value(regularizer: AbstractRegularizer) -> bool:
    return all(part.value_function is not None for part in prox_parts(regularizer))


def penalty(regularizer: AbstractRegularizer, x: PyTree) -> Scalar:
    """R(x), or 0 if only the prox is known."""
    if not has_value(regularizer):
        return _tree.as_real(0, x)
    return _tree.as_real(regularizer.value(x) if has_manifold(regularizer) else regularizer(x), x)


def is_valid(regularizer: AbstractRegularizer) -> Flag:
    return regularizer.is_valid() if has_manifold(regularizer) else jnp.array(True)


def is_polyhedral(regularizer: AbstractRegularizer, x: PyTree) -> bool:
    return has_manifold(regularizer) and regularizer.is_polyhedral(x)
