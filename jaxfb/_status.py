"""How a solve ended, and what to do about it."""

from typing import ClassVar, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, PyTree

from jaxfb import _jax
from jaxfb._types import AnyArray, IntegerLike

_ADVICE = {
    "SUCCESS": "The point is as accurate as `tol` asks.",
    "MAX_STEPS": (
        "The step budget ran out before the residual reached `tol`. Raise `max_steps`, loosen "
        "`tol`, or use the default solver, `Hybrid()`."
    ),
    "PRECISION": (
        "The floating-point precision cannot reach `tol` on this problem. Loosen `tol`, or give "
        'float64 data after `jax.config.update("jax_enable_x64", True)`. A loss of your own must '
        "be smooth: round off any kink, such as that of a hinge or a quantile loss."
    ),
    "DIVERGED": (
        "The iterates diverged. Lower the inertia or the step, check any `lipschitz` that you "
        "gave, and check that the loss is convex and smooth. The problem must have a minimiser: "
        "classes that can be separated need a penalty."
    ),
    "NON_FINITE": (
        "The loss is not finite at the start: the data or `x0` hold a NaN or an infinity, or "
        "overflow their dtype. Clean or rescale them; against overflow, give float64 data after "
        '`jax.config.update("jax_enable_x64", True)`.'
    ),
    "INVALID_LOSS": (
        "An argument of the loss is out of range: `weights` and `noise` must be finite and "
        "non-negative, `delta` and `lipschitz` positive, `power` in [1, 2], and `y` what the loss "
        "describes. An intercept needs every class, or a positive count, among the samples of "
        "positive weight."
    ),
    "INVALID_REGULARIZER": (
        "An argument of the regularizer is out of range: weights such as `lam` must be "
        "non-negative, and finite unless the regularizer says otherwise, and a constraint must "
        "have a feasible point. A prox function must be that of γR: multiply its weights by the "
        "step `gamma` that it is given."
    ),
    "INVALID_SOLVER": (
        "An argument of the solver is out of range: `step` must lie in (0, 2), the inertia `a` "
        "and `b` in [0, 1], and `tol` and `max_steps` must not be negative."
    ),
    "INFEASIBLE": (
        "No x brings ‖Ax − y‖ down to `noise`, within any bounds of the regularizer. Raise `noise` "
        "above the misfit of the x returned, which is a least-squares fit."
    ),
}
_NAMES = tuple(_ADVICE)

T = TypeVar("T")


class SolveError(RuntimeError):
    """A solve failed. Under `jit` the same message arrives in an error of JAX's own."""


class Status(eqx.Module):
    """How a solve ended; for a batch, how each member did.

    Compare it with `Status.SUCCESS`, `MAX_STEPS`, `PRECISION`, `DIVERGED`, `NON_FINITE`,
    `INVALID_LOSS`, `INVALID_REGULARIZER`, `INVALID_SOLVER` or `INFEASIBLE`, also under `jit`. It
    indexes and converts like its `code`, which counts from 0 in that order.

    Example:
        >>> import jaxfb as fb
        >>> fb.Status.DIVERGED.name, bool(fb.Status.DIVERGED == fb.Status.SUCCESS)
        ('DIVERGED', False)
    """

    code: PyTree

    SUCCESS: ClassVar["Status"]
    MAX_STEPS: ClassVar["Status"]
    PRECISION: ClassVar["Status"]
    DIVERGED: ClassVar["Status"]
    NON_FINITE: ClassVar["Status"]
    INVALID_LOSS: ClassVar["Status"]
    INVALID_REGULARIZER: ClassVar["Status"]
    INVALID_SOLVER: ClassVar["Status"]
    INFEASIBLE: ClassVar["Status"]

    @property
    def name(self) -> str | np.ndarray:
        """The name as a string, or an array of them for a batch."""
        return self._look_up(_NAMES)

    @property
    def message(self) -> str | np.ndarray:
        """The cause and its remedy as a string, or an array of them for a batch."""
        return self._look_up(tuple(_ADVICE.values()))

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.code)

    def __eq__(self, other: object) -> AnyArray | np.bool_:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.code == other.code if isinstance(other, Status) else NotImplemented

    def __ne__(self, other: object) -> AnyArray | np.bool_:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.code != other.code if isinstance(other, Status) else NotImplemented

    def __hash__(self) -> int:
        return int(self.code)

    def __int__(self) -> int:
        return int(self.code)

    def __getitem__(self, index: IntegerLike | slice | tuple) -> "Status":
        if isinstance(index, int) and self.shape and index >= self.shape[0]:
            raise IndexError(index)  # JAX would clamp it, and iteration would never end.
        return Status(self.code[index])

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.code, dtype)

    def __repr__(self) -> str:
        if not (eqx.is_array(self.code) and _jax.is_concrete(self.code)):
            return f"Status({self.code})"
        return f"Status({self.name})" if self.shape else f"Status.{self.name}: {self.message}"

    def _look_up(self, table: tuple[str, ...]) -> str | np.ndarray:
        found = np.array(table)[np.asarray(self.code)]
        return found if self.shape else str(found)


for _code, _name in enumerate(_NAMES):
    setattr(Status, _name, Status(np.int32(_code)))

RUNNING = np.int32(-1)


def first_of(*cases: tuple[Bool[Array, ""] | bool, Status]) -> Array:
    """The code of the first case whose condition holds, else `RUNNING`."""
    code = jnp.asarray(RUNNING)
    for condition, status in reversed(cases):
        code = jnp.where(condition, status.code, code)
    return code


def raise_on_failure(result: T, status: Status) -> T:
    """`result`, unless some member failed: then an error with the cause and its remedy."""
    messages = [f"{name}: {advice} (`throw=False` reports this in `status` instead.)"
                for name, advice in _ADVICE.items()]  # fmt: skip
    if not _jax.is_concrete(status):
        return _jax.error_if(result, status.code, messages)
    worst = int(_jax.inspect(np.max, status.code))
    if worst != 0:
        raise SolveError(messages[worst])
    return result
