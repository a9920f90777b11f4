"""Turns what users hold into arrays, and refuses at once what is visibly wrong.

A traced value cannot be inspected here. Each loss, regularizer and solver repeats its conditions
in `is_valid`, which the solver reports as a status.
"""

import numbers
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from jaxfb._jax import copy_to_device, inspect, is_concrete
from jaxfb._types import AnyArray, Untyped

Test = Callable[..., AnyArray]
Requirement = tuple[str, Test]

FINITE: Requirement = (
    "finite, with no NaN or infinity",
    lambda v: v.__array_namespace__().isfinite(v),
)
NOT_NAN: Requirement = ("free of NaN", lambda v: v == v)
NON_NEGATIVE: Requirement = ("finite and non-negative", lambda v: (v >= 0) & (v < np.inf))
WEIGHT: Requirement = ("non-negative", lambda v: v >= 0)
POSITIVE: Requirement = ("finite and positive", lambda v: (v > 0) & (v < np.inf))


def holds(require: Requirement, value: PyTree) -> Array:
    """Whether every entry of `value`, which may be traced, meets `require`."""
    _, test = require
    return jnp.all(jnp.array([jnp.all(test(leaf)) for leaf in jax.tree.leaves(value)], bool))


def culprit(test: Test, values: AnyArray, *others: PyTree) -> Untyped | None:
    """One of the `values` at which `test(values, *others)` is false, if any is known to be."""
    if not is_concrete((values, others)) or inspect(_all_pass, test, values, *others):
        return None
    return inspect(_first_failure, test, values, *others)


def working_dtype(*dtypes: DTypeLike) -> np.dtype:
    """The dtype that JAX gives this mix of data, but at least float32."""
    inexact = [jax.dtypes.canonicalize_dtype(d) for d in dtypes if jnp.issubdtype(d, jnp.inexact)]
    if not inexact:
        return jax.dtypes.canonicalize_dtype(float)
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(np.float32, *inexact)


def numeric(name: str, value: PyTree) -> AnyArray:
    """`value` as a NumPy or JAX array of numbers, in the dtype that it came in."""
    if isinstance(value, jax.Array):
        return value
    if isinstance(value, list | tuple) and not is_concrete(value):
        return jnp.asarray(value)
    if np.ma.is_masked(value):
        raise ValueError(f"`{name}` has masked entries; fill or drop them first.")
    try:
        result = np.asarray(value)
        if result.dtype == object and value is not None:
            result = result.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a rectangular array of numbers: {error}") from None
    if not (jnp.issubdtype(result.dtype, jnp.number) or result.dtype == bool):
        raise TypeError(f"`{name}` must hold numbers, not {result.dtype} ({type(value).__name__}).")
    return result


def array(
    name: str, value: PyTree, require: Requirement | None = None, dtype: np.dtype | None = None
) -> Array:
    """`value` as a non-empty JAX array of floats, which meets `require` if it can be inspected."""
    value = numeric(name, value)
    if value.size == 0:
        raise ValueError(f"`{name}` is empty: its shape is {value.shape}.")
    dtype = working_dtype(value.dtype) if dtype is None else dtype
    if value.dtype.kind == "c" and dtype.kind != "c":
        raise TypeError(f"`{name}` must be real, not {value.dtype}.")
    if isinstance(value, np.ndarray):
        with np.errstate(over="ignore"):
            value = value.astype(dtype, copy=False)
    elif value.dtype != dtype or value.weak_type:
        # A weakly typed value would compile apart from a strongly typed one.
        value = jax.lax.convert_element_type(value, dtype)
    result = value if isinstance(value, jax.Array) else copy_to_device(value)
    if require is not None and (found := culprit(require[1], value)) is not None:
        raise ValueError(f"`{name}` must be {require[0]}, but in {dtype} it holds {found}.")
    return result


def real(name: str, value: PyTree, require: Requirement | None = None) -> Array:
    """A real parameter, in JAX's default float dtype whatever its own."""
    return array(name, value, require, jax.dtypes.canonicalize_dtype(float))


def scalar(name: str, value: PyTree, require: Requirement | None = None) -> Array:
    result = real(name, value, require)
    if result.ndim != 0:
        raise ValueError(
            f"`{name}` must be a scalar, but has shape {result.shape}. "
            "To try several values, use `jax.vmap` or `jaxfb.sweep`."
        )
    return result


def count(name: str, value: PyTree, minimum: int = 0) -> int:
    """A whole number that is fixed at compile time."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be a Python integer, not {type(value).__name__}.")
    if int(value) < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, not {value}.")
    return int(value)


def flag(name: str, value: PyTree) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, not {value!r:.60}.")
    return bool(value)


def shape(value: PyTree) -> tuple[int, ...]:
    """One positive integer, or a sequence of them."""
    sides = value if np.iterable(value) else (value,)
    return tuple(count("shape", side, minimum=1) for side in sides)


def tree(name: str, value: PyTree, require: Requirement | None = None) -> PyTree:
    """A pytree of float arrays, in which a list of plain numbers is one array."""
    leaves, structure = jax.tree.flatten(value, is_leaf=is_number_list)
    if not leaves:
        raise ValueError(f"`{name}` holds no array.")
    return jax.tree.unflatten(structure, [array(name, leaf, require) for leaf in leaves])


def data(name: str, value: PyTree) -> PyTree:
    """`value`, with arrays for the leaves that would otherwise be compiled into the program."""

    def convert(leaf: PyTree) -> PyTree:
        if type(leaf) is float:
            return jnp.asarray(leaf)
        is_array = is_number_list(leaf) or hasattr(leaf, "to_numpy")
        return jnp.asarray(numeric(name, leaf)) if is_array else leaf

    return jax.tree.map(convert, value, is_leaf=is_number_list)


def snapshot(value: PyTree) -> PyTree:
    """`value` with its own containers and NumPy arrays, which the caller cannot change."""
    return jax.tree.map(lambda v: v.copy() if isinstance(v, np.ndarray) else v, value)


def weights(name: str, value: PyTree, require: Requirement = WEIGHT) -> PyTree:
    """Non-negative weights: a scalar, an array, or a pytree of them."""
    if value is None:
        raise TypeError(f"`{name}` must be a number or an array, not None.")
    return jax.tree.map(lambda v: real(name, v, require), value, is_leaf=is_number_list)


def per_entry(name: str, values: PyTree, x: PyTree) -> Array:
    """`values` against the flattened `x`, in its real precision: shape () or (x.size,).

    `values` is a scalar, or mirrors `x` with leaves that are scalars or have the same number of
    axes as those of `x` and broadcast to them.
    """
    given, targets = jax.tree.leaves(values), jax.tree.leaves(x)
    dtype = jnp.finfo(working_dtype(*(leaf.dtype for leaf in targets))).dtype
    if len(given) == 1 and given[0].ndim == 0:
        return given[0].astype(dtype)
    if len(targets) == 1 and all(leaf.ndim == 0 for leaf in given):
        given = [jnp.stack(given)]
    elif len(targets) > 1 and jax.tree.structure(values) != jax.tree.structure(x):
        given = []

    def fits(leaf: Array, target: Array) -> bool:
        if leaf.ndim != target.ndim:
            return leaf.ndim == 0
        return all(a in (1, b) for a, b in zip(leaf.shape, target.shape, strict=True))

    if len(given) != len(targets) or not all(map(fits, given, targets)):
        raise ValueError(
            f"`{name}` must be a scalar or have one value per entry of x, but its shape is "
            f"{jax.tree.map(jnp.shape, values)} and that of x is {jax.tree.map(jnp.shape, x)}."
        )
    spread = [jnp.broadcast_to(v, t.shape).ravel() for v, t in zip(given, targets, strict=True)]
    return jnp.concatenate([piece.astype(dtype) for piece in spread])


def _all_pass(test: Test, *args: PyTree) -> Untyped:
    return test(*args).all()


def _first_failure(test: Test, values: AnyArray, *others: PyTree) -> Untyped:
    passed = test(values, *others)
    return values.__array_namespace__().broadcast_to(values, passed.shape).ravel()[passed.argmin()]


def is_number_list(value: PyTree) -> bool:
    return isinstance(value, list) and all(
        isinstance(item, numbers.Number | np.bool_) or is_number_list(item) for item in value
    )
