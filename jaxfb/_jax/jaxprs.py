"""A traced function, apart from the arrays that it closed over.

JAX 0.12 merged `ClosedJaxpr` into `Jaxpr`. Only what both have in common is used here.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.core import eval_jaxpr
from jax.extend.core import JaxprEqn
from jaxtyping import Array, PyTree

from jaxfb._jax.buffers import copy_to_device
from jaxfb._jax.filters import join_arrays, split_arrays
from jaxfb._jax.platforms import on_any_cpu
from jaxfb._jax.precision import with_precision

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr
else:
    # Before 0.12 it may be a `ClosedJaxpr`, which a run-time check would refuse.
    Jaxpr = object


class _Forms(NamedTuple):
    """A jaxpr. If a user's function has products, a CPU has its own, as in `in_full_precision`."""

    jaxpr: Jaxpr
    for_cpu: Jaxpr | None

    def __call__(self, *inputs: Array) -> list[Array]:
        def evaluated(jaxpr: Jaxpr) -> Callable[..., list[Array]]:
            return functools.partial(eval_jaxpr, jaxpr, jaxpr.consts)

        if self.for_cpu is None:
            return evaluated(self.jaxpr)(*inputs)
        return on_any_cpu(evaluated(self.for_cpu), evaluated(self.jaxpr), *inputs)


@dataclasses.dataclass(frozen=True)
class Program:
    """A function of some arrays and of its constants. Two are equal if they compute the same.

    Attributes:
        forms: Take the constants, then the arrays.
        dtypes: Those of its inputs.
        embedded: The identities of the arrays that stay inside the `forms`, which keep them alive.
    """

    forms: _Forms = dataclasses.field(compare=False)
    dtypes: tuple[np.dtype, ...] = dataclasses.field(compare=False)
    text: str
    embedded: tuple[int, ...]

    def __call__(self, constants: Sequence[Array], *args: Array) -> list[Array]:
        """The outputs for `args`. Constants are cast back to the precision they were traced in."""
        inputs = [
            value.astype(dtype) if eqx.is_inexact_array(value) else value
            for value, dtype in zip([*constants, *args], self.dtypes, strict=True)
        ]
        return self.forms(*inputs)


class ClosureConverted(eqx.Module):
    """A function whose arrays are all leaves. It takes arguments like those it was traced with.

    Attributes:
        captured: The arrays that it closed over.
        leaves: Those that were its leaves already.
    """

    captured: list[Array]
    leaves: list[Array | None]
    forms: _Forms = eqx.field(static=True)
    result: jax.tree_util.PyTreeDef = eqx.field(static=True)  # pyright: ignore[reportInvalidTypeForm]

    def __call__(self, *args: PyTree) -> PyTree:
        inputs = jax.tree.leaves((self.captured, self.leaves, split_arrays(args)[0]))
        return self.result.unflatten(self.forms(*inputs))


def closure_convert(
    function: Callable[..., PyTree], *args: PyTree, is_users: bool = True
) -> ClosureConverted:
    """As Equinox's `filter_closure_convert`, which from JAX 0.12 keeps captured tracers alive."""
    (leaves, of_function), (arrays, of_args) = split_arrays(function), split_arrays(args)

    def call(leaves: list[Array | None], arrays: list[Array | None]) -> PyTree:
        return join_arrays(leaves, of_function)(*join_arrays(arrays, of_args))

    forms, captured, result = _without_constants(call, leaves, arrays, is_users=is_users)
    return ClosureConverted(list(captured), leaves, forms, jax.tree.structure(result))


def trace(
    function: Callable[..., PyTree], *args: jax.ShapeDtypeStruct
) -> tuple[Program, tuple[Array, ...], PyTree]:
    """The program of `function` for arrays like `args`, its constants, and its result's shapes."""
    forms, constants, result = _without_constants(function, *args)
    dtypes = tuple(value.dtype for value in (*constants, *args))
    embedded = tuple(map(id, _embedded_arrays(forms.jaxpr)))
    return Program(forms, dtypes, str(forms.jaxpr), embedded), constants, result


def loop_depth(function: Callable[..., PyTree], *args: PyTree) -> int:
    """How deep the loops of `function` are nested, in the form for any platform."""

    def depth(equation: JaxprEqn) -> int:
        inside = (depth(inner) for called in _called(equation) for inner in called.eqns)
        return (equation.primitive.name in ("while", "scan")) + max(inside, default=0)

    return max(map(depth, jax.make_jaxpr(function)(*args).eqns), default=0)


def _without_constants(
    function: Callable[..., PyTree], *args: PyTree, is_users: bool = True
) -> tuple[_Forms, tuple[Array, ...], PyTree]:
    """Jaxprs of the constants and the leaves of `args`; those constants; the result's shapes."""

    def traced(precision: str) -> tuple[Jaxpr, PyTree, PyTree]:
        # JAX remembers the trace of a function, and with it arrays that may since have been
        # rebound. `with_precision` gives a new function each time.
        call = with_precision(function, precision)
        closed, result = jax.make_jaxpr(call, return_shape=True)(*args)
        # Tracing again, with the constants as arguments, gives a jaxpr that holds none of them.
        again = jax.make_jaxpr(lambda constants, *leaves: eval_jaxpr(closed, constants, *leaves))
        return again(closed.consts, *jax.tree.leaves(args)), closed.consts, result

    jaxpr, values, result = traced("highest")
    for_cpu = traced("default")[0] if is_users and _has_products(jaxpr) else None
    constants = (v if isinstance(v, jax.Array) else copy_to_device(np.asarray(v)) for v in values)
    return _Forms(jaxpr, for_cpu), tuple(constants), result


def _has_products(jaxpr: Jaxpr) -> bool:
    return any(
        "precision" in equation.params or any(map(_has_products, _called(equation)))
        for equation in jaxpr.eqns
    )


def _embedded_arrays(jaxpr: Jaxpr) -> Iterator[Array]:
    """What the jitted functions inside `jaxpr` close over. JAX neither hoists nor prints them."""
    yield from getattr(jaxpr, "consts", ())
    for equation in jaxpr.eqns:
        for called in _called(equation):
            yield from _embedded_arrays(called)


def _called(equation: JaxprEqn) -> list[Jaxpr]:
    return [value for value in jax.tree.leaves(equation.params) if hasattr(value, "eqns")]
