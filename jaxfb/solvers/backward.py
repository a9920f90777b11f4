"""The backward step, with or without a manifold to show for it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfb import _jax, _tree
from jaxfb._tree import Flag, Scalar
from jaxfb.regularizers.base import (
    AbstractPartlySmooth,
    AbstractRegularizer,
    declares,
    prox_and_manifold,
)


class BarePoint(eqx.Module):
    """Stands where a manifold would, for a prox that describes none."""

    point: PyTree


def has_manifold(regularizer: AbstractRegularizer) -> bool:
    return declares(regularizer, AbstractPartlySmooth)


def backward(
    regularizer: Any, z: PyTree, gamma: Array, previous: Any = None, tol: Scalar | None = None
) -> tuple[PyTree, Any]:
    """The prox of γR at `z`, and its manifold or a `BarePoint`."""
    if has_manifold(regularizer):
        return prox_and_manifold(regularizer, z, gamma, previous, tol)
    x = jax.tree.map(lambda new, old: new.astype(old.dtype), regularizer.prox(z, gamma), z)
    return x, BarePoint(x)


def structure_of(regularizer: Any, x: PyTree) -> Any:
    """The manifold that `x` lies on, once it is made feasible."""
    if not has_manifold(regularizer):
        return BarePoint(x)
    fixed, x = _jax.stop_gradient((regularizer, x))
    return fixed.identify(x, _tree.as_real(0, x))


def penalty(regularizer: Any, x: PyTree) -> Scalar:
    return _tree.as_real(regularizer.value(x) if has_manifold(regularizer) else regularizer(x), x)


def is_valid(regularizer: Any) -> Flag:
    return regularizer.is_valid() if has_manifold(regularizer) else jnp.array(True)
