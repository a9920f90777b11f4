"""Derivatives of a root that has been found already, by the implicit function theorem."""

from collections.abc import Callable

import jax
from jaxtyping import Array

from jaxfb import _tree
from jaxfb._types import LinearMap
from jaxfb.linalg.conjugate_gradient import conjugate_gradient


def differentiable_root(
    gradient: Callable[[Array], Array],
    root: Array,
    project: LinearMap = lambda v: v,
    diagonal: Array | float = 1.0,
) -> Array:
    """`root`, with its derivatives in whatever the `gradient` of a convex function closes over.

    The root moves within the range of `project`, on which the Hessian must be definite. About
    its `diagonal` preconditions the solve.
    """
    inverse = 1 / jax.lax.stop_gradient(diagonal)

    def precondition(flat: Array) -> Array:
        return _tree.to_real(_tree.scale(inverse, _tree.from_real(root, flat)))

    def within(flat: Array) -> Array:
        return project(_tree.from_real(root, flat))

    def invert(hessian: LinearMap, b: Array) -> Array:
        # A cotangent also has a part off that subspace, which the Hessian cannot match.
        b = _tree.to_real(within(b))
        return conjugate_gradient(hessian, b, _tree.eps(b) ** 0.75, 50 + 4 * b.size, precondition)[
            0
        ]

    flat = jax.lax.custom_root(
        lambda flat: _tree.to_real(project(gradient(within(flat)))),
        _tree.to_real(root),
        lambda _, x: x,
        lambda hessian, b: jax.lax.custom_linear_solve(hessian, b, invert, symmetric=True),
    )
    return _tree.from_real(root, flat)
