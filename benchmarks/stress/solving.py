"""jaxfb's answers, at the default `tol`, inside `jit` and `grad` as a user would ask for them."""

import functools
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from jax.scipy.special import xlog1py, xlogy

import jaxfb as fb
from benchmarks.stress.links import LINKS
from benchmarks.stress.penalties import PENALTIES, PROXES


class Answer(NamedTuple):
    """What a solve gave.

    Attributes:
        slope: The derivative of ⟨cotangent, x⟩ along the direction; NaN for FISTA.
        dimension: That of the manifold of x; for a prox function, the number of nonzeros.
        seconds: The time of the whole batch, once compiled.
    """

    x: np.ndarray
    status: np.ndarray
    identified: np.ndarray
    steps: np.ndarray
    dimension: np.ndarray
    slope: np.ndarray
    seconds: float = 0.0


def answers(family, precision, cases):
    """An answer for each case."""
    size, found = family.batch or 1, []
    for start in range(0, len(cases), size):
        chosen = cases[start : start + size]
        padded = [*chosen, *chosen[-1:] * (size - len(chosen))]
        batch = jax.tree.map(lambda *leaves: _rounded(np.stack(leaves), precision), *padded)
        shapes = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype), batch)
        with jax.enable_x64(precision == "float64"):
            program = _program(family, shapes)
            began = time.perf_counter()
            result = jax.device_get(program(*batch))
        seconds = time.perf_counter() - began
        found += [Answer(*(field[i] for field in result), seconds) for i in range(len(chosen))]
    return found


def _rounded(values, precision):
    return values.astype(np.result_type(precision, 1j) if np.iscomplexobj(values) else precision)


@functools.lru_cache(maxsize=2)
def _program(family, shapes):
    """Compiled, so that timings leave that out. The cache holds a family's two precisions."""

    def one(problem, direction, cotangent):
        def projection(t):
            solution = _solve(family, problem.moved(t, direction))
            x = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(solution.x)])
            facts = solution.status.code, solution.identified, solution.num_steps
            dimension = jnp.count_nonzero(x) if family.is_prox else solution.manifold.dimension
            return jnp.vdot(cotangent, x).real, (x, *facts, dimension)

        if family.is_first_order:
            return *projection(0.0)[1], jnp.array(jnp.nan)
        slope, results = jax.grad(projection, has_aux=True)(0.0)
        return *results, slope

    def alone(*batch):
        return jax.tree.map(lambda v: v[None], one(*jax.tree.map(lambda v: v[0], batch)))

    return jax.jit(alone if family.batch is None else jax.vmap(one)).lower(*shapes).compile()


def _solve(family, problem):
    n, x0 = family.entries, None
    if family.loss == "smooth":
        x0 = jnp.zeros(n, problem.A.dtype)
        x0 = tuple(jnp.split(x0, 2)) if family.penalty == "separable" else x0
    if family.is_prox:
        regularizer = fb.Prox(PROXES[family.penalty], problem.lam)
    else:
        regularizer = PENALTIES[family.penalty].build(problem.lam, problem.unit, n)
    solver = fb.FISTA(restart=True) if family.is_first_order else fb.Hybrid()
    return fb.solve(_loss(family, problem), regularizer, solver, x0=x0, throw=False)


def _loss(family, problem):
    A, y = problem.A, problem.y
    if family.form == "sparse":
        A = BCOO((A[family.pattern], np.argwhere(family.pattern)), shape=A.shape)
    if family.form == "function":
        A = functools.partial(jnp.matmul, problem.A)
    if family.loss in LINKS:
        return _with_link(family, A, problem)
    return {
        "squares": lambda: fb.LeastSquares(A, y, shape=family.shape, intercept=family.intercept),
        "weighted squares": lambda: fb.LeastSquares(
            A, y, weights=problem.weights, shape=family.shape
        ),
        "logistic": lambda: fb.Logistic(A, y, shape=family.shape),
        "huber": lambda: fb.Huber(A, y, problem.delta, shape=family.shape),
        "smooth": lambda: fb.Smooth(_squares, (A, y)),
    }[family.loss]()


def _with_link(family, A, problem):
    options = {"weights": problem.weights, "intercept": family.intercept, "shape": family.shape}
    if family.loss == "multinomial":
        return fb.Multinomial(
            A, problem.y.argmax(axis=1), family.classes, offset=problem.offset, **options
        )
    make = {
        "binomial": fb.Logistic,
        "poisson": fb.Poisson,
        "tweedie": functools.partial(fb.Tweedie, power=problem.delta),
        "pointwise": functools.partial(fb.Pointwise, f=_counts, conjugate=_counts_conjugate),
    }[family.loss]
    return make(A, problem.y[:, 0], offset=problem.offset[:, 0], **options)


def _counts(u, y):
    ratio = u - jnp.log(jnp.where(y > 0, y, 1))
    return jnp.where(y > 0, y * (jnp.expm1(ratio) - ratio), jnp.exp(u))


def _counts_conjugate(theta, y):
    share = theta / jnp.where(y > 0, y, 1)
    above = xlog1py(y + theta, share) + theta * (jnp.log(jnp.where(y > 0, y, 1)) - 1)
    return jnp.where(y > 0, above, xlogy(theta, theta) - theta)


def _squares(x, data):
    A, y = data
    return jnp.sum((A @ jnp.concatenate(jax.tree.leaves(x)) - y) ** 2) / 2
