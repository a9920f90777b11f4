"""What the suite needs to be told about a regularizer, and how it finds them all."""

import dataclasses
import importlib
import importlib.util
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytest

import jaxfb as fb
from jaxfb.regularizers.base import AbstractPartlySmooth, declares

GAMMA = 0.5


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """A regularizer, points at which to take its prox with step `GAMMA`, and oracles for it.

    Attributes:
        name: Tells this case from the others in its file.
        regularizer: The instance under test.
        points: NumPy pytrees of one shape, with entries of order 1, near which the prox is smooth.
        expression: From x, as a pytree of cvxpy expressions, to R(x) or (R(x), constraints).
        dimension: The dimension of the manifold at x, read from x with no tolerance if possible.
        margin: The margin of v at x, for a v whose tangent part is the Riemannian gradient.
            `None` if the regularizer only promises a lower bound.
        kinks: More points, at which (ND) fails: the prox is about to change its structure.
        unitless: The fields that stay as they are when x and the other fields change units.
        is_one_sided: Whether R resists some forces with one sign only, so `dual_scale` can be 0.
        all_precisions: Also run in float32 and under `vmap`, as the first case of a file does.
        polar_error: How far above the dual norm `polar` may be, as `lambda_max` documents.
        marks: Those of its tests, such as "slow".
    """

    name: str
    regularizer: Any
    points: Sequence[Any]
    expression: Callable[[Any], Any]
    dimension: Callable[[Any], int]
    margin: Callable[[Any, Any], float] | None
    kinks: Sequence[Any] = ()
    unitless: Sequence[str] = ()
    is_one_sided: bool = False
    all_precisions: bool = False
    polar_error: float = 1e-7
    marks: Sequence[str] = ()

    @property
    def all_points(self):
        return [*self.points, *self.kinks]


def normal(*shape, seed=0, dtype=float):
    """Standard Gaussian entries, real or complex."""
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return real + 1j * imaginary if dtype is complex else real


def least(values):
    return np.min(values, initial=np.inf)


def case_file(regularizer_class):
    """The module of cases for this class, or `None`."""
    name = f"{__package__}.cases.{regularizer_class.__module__.rpartition('.')[2]}"
    return importlib.import_module(name) if importlib.util.find_spec(name) else None


EXPORTED = [
    export
    for export in (getattr(fb, name) for name in fb.__all__)
    if inspect.isclass(export)
    and issubclass(export, AbstractPartlySmooth)
    and not export.__name__.startswith("Abstract")
]


def each_case(capability=AbstractPartlySmooth, *, costly=False, where=lambda case: True):
    """Runs a test on each case with `capability`; if `costly`, on those that ask for float32."""
    chosen = [
        pytest.param(
            case,
            id=f"{cls.__name__}-{case.name}",
            marks=[getattr(pytest.mark, name) for name in case.marks],
        )
        for cls in EXPORTED
        for position, case in enumerate(getattr(case_file(cls), "CASES", []))
        if declares(case.regularizer, capability)
        and where(case)
        and (not costly or position == 0 or case.all_precisions)
    ]
    return pytest.mark.parametrize("case", chosen)
