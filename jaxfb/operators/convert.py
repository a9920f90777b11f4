"""Turns whatever a user passes as `A` into an operator."""

from typing import TypeAlias

import jax
import lineax as lx
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR, JAXSparse
from jax.typing import DTypeLike

from jaxfb import _inputs, _tree
from jaxfb._types import ArrayLike, LinearMap, SciPySparse, ShapeLike, Untyped
from jaxfb.operators.base import AbstractOperator
from jaxfb.operators.dense import dense
from jaxfb.operators.function import from_function
from jaxfb.operators.promotion import AbstractPromotable
from jaxfb.operators.real_input import RealInput
from jaxfb.operators.sparse_formats import from_jax, from_scipy

# What a loss takes as A: a dense or sparse matrix, an operator, or a linear function.
OperatorLike: TypeAlias = (
    ArrayLike | SciPySparse | JAXSparse | AbstractOperator | lx.AbstractLinearOperator | LinearMap
)


def as_operator(
    name: str,
    A: OperatorLike,
    data_dtype: DTypeLike,
    shape: ShapeLike | None,
    has_real_x: bool = False,
) -> AbstractOperator:
    """`A` as an operator, in the dtype that JAX gives it together with `data_dtype`.

    `shape` is that of x, where the caller knows it. Unless it `has_real_x`, x is complex if the
    data are and `A` takes a complex x.
    """
    operator = _converted(name, A, data_dtype, shape, has_real_x)
    return RealInput(operator) if has_real_x and operator.x_dtype.kind == "c" else operator


def _converted(
    name: str, A: OperatorLike, data_dtype: DTypeLike, shape: ShapeLike | None, has_real_x: bool
) -> AbstractOperator:
    if isinstance(A, AbstractPromotable):
        return A.promoted(data_dtype)
    if isinstance(A, AbstractOperator):
        return A
    if isinstance(A, lx.AbstractLinearOperator):
        return _from_lineax(name, A, data_dtype)
    if callable(A):
        if shape is None:
            raise TypeError(f"`{name}` is a function, so `shape` must give the shape of x.")
        dtype = _inputs.working_dtype(data_dtype)
        return from_function(name, A, _inputs.shape(shape), dtype, has_real_x)
    return _from_matrix(name, A, data_dtype)


def _from_matrix(name: str, A: Untyped, data_dtype: DTypeLike) -> AbstractOperator:
    if _is_sparse_frame(A):
        A = A.sparse.to_coo()
    if not (scipy.sparse.issparse(A) or isinstance(A, BCOO | BCSR)):
        A = _inputs.numeric(name, A)
    if A.ndim != 2 or 0 in A.shape:
        fault = "is empty" if 0 in A.shape else "must be a matrix"
        raise ValueError(f"`{name}` {fault}: its shape is {A.shape}.")
    dtype = _inputs.working_dtype(A.dtype, data_dtype)
    if scipy.sparse.issparse(A):
        return from_scipy(name, A, dtype)
    if isinstance(A, BCOO | BCSR):
        return from_jax(name, A, dtype)
    return dense(name, A, dtype)


def _from_lineax(
    name: str, A: lx.AbstractLinearOperator, data_dtype: DTypeLike
) -> AbstractOperator:
    if isinstance(A, lx.MatrixLinearOperator):
        return _from_matrix(name, A.matrix, data_dtype)
    x = A.in_structure()
    if not isinstance(x, jax.ShapeDtypeStruct):
        raise TypeError(f"`{name}` must act on one array, not on {jax.tree.structure(x)}.")
    dtype = _inputs.working_dtype(x.dtype, data_dtype)
    has_real_x = x.dtype.kind != "c" and _tree.is_complex(A.out_structure())
    return from_function(name, A.mv, x.shape, dtype, has_real_x)


def _is_sparse_frame(A: Untyped) -> bool:
    """Whether `A` is a pandas DataFrame, every column of which leaves out its zeros."""
    return (
        hasattr(A, "columns") and hasattr(A, "sparse") and all(t.fill_value == 0 for t in A.dtypes)
    )
