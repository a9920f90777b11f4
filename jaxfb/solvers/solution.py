"""What a solve returns."""

from typing import Any

import equinox as eqx
from jaxtyping import PyTree

from jaxfb._status import Status


class AbstractSolution(eqx.Module):
    x: PyTree
    status: Status
    num_steps: Any
    num_second_order_steps: Any
    objective: Any
    residual: Any
    manifold: Any
    identified: Any

    @property
    def success(self) -> Any:
        """Whether `x` is as accurate as `tol` asks."""
        return self.status == Status.SUCCESS


class Solution(AbstractSolution):
    """What `solve` found. In a batch, every array has a leading axis of members.

    Attributes:
        x: The last point, whose zeros, ties, flat runs or rank are exact.
        status: How the solve ended, with advice if it failed.
        num_steps: The first- and second-order steps together.
        num_second_order_steps: The Newton or conjugate-gradient steps among them.
        objective: F(x) + R(x); `None` for an inclusion.
        residual: The fixed-point residual, or the relative duality gap if that is larger.
        manifold: The active manifold at `x`; `None` if the regularizer describes none. Its
            methods take one member, so use them under `jax.vmap` in a batch.
        identified: Whether the structure of `x` has been verified: `x` is stationary on its
            manifold, and a step on the full problem keeps that manifold.
    """
