"""No regularization."""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfb import _tree
from jaxfb._types import Flag, Scalar
from jaxfb.manifolds.whole_space import WholeSpace
from jaxfb.regularizers.base import AbstractGauge


class Zero(AbstractGauge[WholeSpace]):
    """R(x) = 0, for any pytree x. Inside `Separable` it leaves a part, such as a bias, free.

    Example:
        >>> import jaxfb as fb
        >>> fb.Zero().prox([3.0, -2.0]).tolist()
        [3.0, -2.0]
    """

    def value(self, x: PyTree) -> Scalar:
        return _tree.as_real(0, x)

    def identify(
        self, z: PyTree, gamma: Array, previous: WholeSpace | None = None, tol: Scalar | None = None
    ) -> WholeSpace:
        return WholeSpace(z)

    def prox_on(self, manifold: WholeSpace, z: PyTree, gamma: Scalar) -> PyTree:
        return z

    def is_polyhedral(self, x: PyTree) -> bool:
        return True

    def is_valid(self) -> Flag:
        return jnp.array(True)

    def scaled(self, factor: Scalar) -> Self:
        return self

    def unpenalised_subspace(self, x: PyTree) -> Callable[[PyTree], PyTree]:
        return lambda v: v

    def polar(self, v: PyTree, manifold: WholeSpace | None = None) -> Scalar:
        return _tree.as_real(0, v)
