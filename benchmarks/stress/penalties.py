"""Every regularizer that ships, once for jaxfb and once for cvxpy."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxfb as fb
from tests import cvxpy_oracles
from tests.oracles import BLOCK


class Penalty(NamedTuple):
    """R(x) = λ · unit · ρ(x/unit), where `unit` is about the size of x.

    Attributes:
        build: From λ, `unit` and the number of entries to the regularizer.
        expression: From a cvxpy variable z to ρ(z) and a list of constraints.
        relative: The norm of `tests.oracles` that favours the same signals and has a like λ_max.
        is_matrix: Whether x has two axes.
    """

    build: Callable
    expression: Callable
    relative: str
    is_matrix: bool = False


def _norm(kind, build, is_matrix=False):
    return Penalty(
        lambda lam, *_: build(lam), lambda z: (cvxpy_oracles.norm(kind, z), []), kind, is_matrix
    )


def _weights(n):
    """Uneven weights, with one free entry first and one held at 0 last."""
    return np.r_[0, np.geomspace(0.1, 10, n - 2), np.inf]


def _weighted(lam, weights):
    # A product with ∞ would make the derivative in λ NaN.
    is_held = np.isinf(weights)
    return lam * np.where(is_held, 0, weights) + np.where(is_held, np.inf, 0)


def _weighted_norm(sizes):
    return _weights(sizes.size)[:-1] @ sizes[:-1]


def _falling_weights(n):
    """Equal weights first, then falling ones, and a few zeros last."""
    return np.linspace(1.2, -0.1, n).clip(0, 1)


def _group_sizes(z):
    return cp.norm(cp.reshape(z, (-1, BLOCK), order="C"), axis=1)


def _second_differences(n):
    return np.diff(np.eye(n), 2, axis=0)


def _trend(z):
    return cp.norm1(cp.diff(z, 2)), []


def _soft(z, lam, gamma):
    return jnp.sign(z) * jnp.maximum(jnp.abs(z) - gamma * lam, 0)


def _shrink_groups(z, lam, gamma):
    groups = z.reshape(-1, BLOCK)
    squares = jnp.sum(groups**2, axis=1, keepdims=True)
    # The root has no derivative at 0.
    sizes = jnp.sqrt(jnp.where(squares > 0, squares, 1))
    return (groups / sizes * jnp.maximum(sizes - gamma * lam, 0)).ravel()


# As a user would write them: `prox(z, lam, gamma)`.
PROXES = {"l1": _soft, "group": _shrink_groups, "half-open box": lambda z, *_: jnp.maximum(z, 0)}
# Those with no λ.
UNWEIGHTED = {"box", "half-open box", "l1 ball", "simplex", "zero"}
# The manual asks for float64 with these.
TRENDS = {"dense trend", "banded trend"}

PENALTIES = {
    "l1": _norm("l1", fb.L1),
    "group": _norm("group", lambda lam: fb.GroupL1(lam, BLOCK)),
    "linf": _norm("linf", fb.LInf),
    "tv": _norm("tv", fb.TotalVariation),
    "nuclear": _norm("nuclear", fb.Nuclear, is_matrix=True),
    "image tv": Penalty(
        lambda lam, *_: fb.TotalVariation(lam),
        lambda z: (sum(cp.sum(cp.abs(cp.diff(z, axis=axis))) for axis in (0, 1)), []),
        "tv",
        is_matrix=True,
    ),
    "weighted l1": Penalty(
        lambda lam, _, n: fb.L1(_weighted(lam, _weights(n))),
        lambda z: (_weighted_norm(cp.abs(z)), [z[-1] == 0]),
        "l1",
    ),
    "weighted group": Penalty(
        lambda lam, _, n: fb.GroupL1(_weighted(lam, _weights(n // BLOCK)), BLOCK),
        lambda z: (_weighted_norm(_group_sizes(z)), [z[-BLOCK:] == 0]),
        "group",
    ),
    "positive l1": Penalty(
        lambda lam, *_: fb.L1(lam, positive=True), lambda z: (cp.norm1(z), [z >= 0]), "l1"
    ),
    "elastic net": Penalty(
        lambda lam, unit, _: fb.ElasticNet(lam, lam / unit),
        lambda z: (cp.norm1(z) + cp.sum_squares(z) / 2, []),
        "l1",
    ),
    "sparse group": Penalty(
        lambda lam, *_: fb.SparseGroupL1(lam / 2, lam / 2, BLOCK),
        lambda z: ((cp.norm1(z) + cvxpy_oracles.norm("group", z)) / 2, []),
        "group",
    ),
    "fused": Penalty(
        lambda lam, *_: fb.FusedLasso(lam / 2, lam),
        lambda z: (cp.norm1(z) / 2 + cvxpy_oracles.norm("tv", z), []),
        "l1",
    ),
    "slope": Penalty(
        lambda lam, _, n: fb.Slope(lam * _falling_weights(n)),
        lambda z: (cvxpy_oracles.sorted_l1(_falling_weights(z.size), z), []),
        "l1",
    ),
    "dense trend": Penalty(
        lambda lam, _, n: fb.GeneralizedL1(lam, _second_differences(n)), _trend, "tv"
    ),
    "banded trend": Penalty(
        lambda lam, _, n: fb.GeneralizedL1(lam, scipy.sparse.csr_array(_second_differences(n))),
        _trend,
        "tv",
    ),
    "box": Penalty(
        lambda _, unit, n: fb.Box(-unit / 2, unit), lambda z: (0, [z >= -0.5, z <= 1]), "linf"
    ),
    "half-open box": Penalty(lambda *_: fb.Box(0.0, np.inf), lambda z: (0, [z >= 0]), "l1"),
    "l1 ball": Penalty(
        lambda _, unit, n: fb.L1Ball(2 * unit), lambda z: (0, [cp.norm1(z) <= 2]), "l1"
    ),
    "simplex": Penalty(
        lambda _, unit, n: fb.Simplex(unit), lambda z: (0, [z >= 0, cp.sum(z) == 1]), "l1"
    ),
    "zero": Penalty(lambda *_: fb.Zero(), lambda z: (0, []), "l1"),
    "separable": Penalty(
        lambda lam, *_: fb.Separable((fb.L1(lam), fb.TotalVariation(lam))),
        lambda z: (cp.norm1(z[: z.size // 2]) + cvxpy_oracles.norm("tv", z[z.size // 2 :]), []),
        "l1",
    ),
}
