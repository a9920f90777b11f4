"""The type aliases that the whole package shares."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Float, Integer, PyTree

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Count = Integer[Array, ""]
LinearMap: TypeAlias = Callable[[PyTree], PyTree]


@runtime_checkable
class SupportsArray(Protocol):
    """What NumPy can convert, such as a pandas table."""

    def __array__(self) -> np.ndarray: ...


# What SciPy, pandas or scikit-learn returns, of which their annotations say too little.
Untyped: TypeAlias = Any
AnyArray: TypeAlias = np.ndarray | Array
SciPySparse: TypeAlias = scipy.sparse.sparray | scipy.sparse.spmatrix

# What users may pass, before it has been checked and converted.
ScalarLike: TypeAlias = float | np.number | np.ndarray | Array
IntegerLike: TypeAlias = int | np.integer | np.ndarray | Array
ArrayLike: TypeAlias = complex | np.ndarray | Array | SupportsArray | Sequence
ShapeLike: TypeAlias = int | Sequence[int]
