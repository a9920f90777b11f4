"""K-fold cross-validation of a path."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32

from jaxfb import _inputs, _jax, _tree
from jaxfb._status import Status, raise_on_failure
from jaxfb._types import ArrayLike, IntegerLike, Scalar, ScalarLike, Untyped
from jaxfb.api.arguments import check_linear, interruptible, make_task, staged
from jaxfb.api.homotopy import Path, solve_path
from jaxfb.api.path import checked_lams
from jaxfb.losses.base import AbstractLoss
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.operators.curvature import along_rows
from jaxfb.regularizers.convert import RegularizerLike
from jaxfb.solvers.base import AbstractSolver
from jaxfb.solvers.driver import Task
from jaxfb.solvers.hybrid import Hybrid


class CrossValidation(eqx.Module):
    """What `cross_validate` found. A λ at which any fold failed is never chosen.

    Attributes:
        lams: The λs.
        scores: The held-out F per unit weight, of shape (λs, folds); NaN where the solve failed.
        status: How each of those solves ended.
        best_lam: The λ with the least mean score.
        one_standard_error_lam: The largest λ whose mean score is within one standard error of that.
    """

    lams: Float[Array, "..."]
    scores: Float[Array, "..."]
    status: Status
    best_lam: Float[Array, "..."]
    one_standard_error_lam: Float[Array, "..."]


def cross_validate(
    loss: AbstractLoss,
    regularizer: RegularizerLike,
    lams: ArrayLike | None = None,
    *,
    folds: int | ArrayLike = 5,
    solver: AbstractSolver = Hybrid(),
    num: int = 100,
    min_ratio: ScalarLike = 0.01,
    tol: ScalarLike | None = None,
    max_steps: IntegerLike | None = None,
    throw: bool = True,
) -> CrossValidation:
    """Scores each λ on held-out samples, with one `path` for each fold, all in one program.

    A fold minimises its training F + sλR, where s is its share of the total weight, so λ means
    what it does in `path`. Held-out samples are predicted with the training intercept. It works
    under `jit` and `vmap`, and the scores are differentiable. The other arguments are `path`'s.

    Args:
        loss: Any loss built on A.
        folds: A number of contiguous blocks of rows, as in scikit-learn's `KFold`; or one label for
            each row of y, or for each entry. It must not be traced.

    Example:
        >>> import jaxfb as fb
        >>> loss = fb.LeastSquares([[1], [1], [1], [1]], [1, 1, 3, 3])
        >>> found = fb.cross_validate(loss, fb.L1(1.0), [0.0, 4.0], folds=2)
        >>> found.scores.round(9).tolist(), float(found.best_lam)
        ([[2.0, 2.0], [0.5, 4.5]], 0.0)
    """
    task = make_task(loss, regularizer, solver, None, tol, max_steps)
    loss = check_linear("cross_validate", loss)
    labels, count = _fold_numbers(folds, loss)
    lams = checked_lams(loss, task.regularizer, lams, num, min_ratio)
    result = interruptible(_cross_validate, task, lams, labels, count)
    return raise_on_failure(result, result.status) if throw else result


def _fold_numbers(folds: int | ArrayLike, loss: AbstractLinearLoss) -> tuple[np.ndarray, int]:
    """The fold of each sample, from 0 up, and how many folds there are."""
    y, weights = loss.data.y, loss.data.weights
    if not _jax.is_concrete(folds):
        raise TypeError(
            "`folds` must be known when the program is compiled, but it is traced. Close over it."
        )
    if np.ndim(np.asarray(folds)) == 0:
        count = _inputs.count("folds", folds, minimum=2)
        if count > len(y):
            raise ValueError(f"`folds` is {count}, but there are only {len(y)} samples. Use fewer.")
        labels = np.repeat(np.arange(count), len(y) // count + (np.arange(count) < len(y) % count))
    else:
        shape = np.shape(np.asarray(folds))
        if shape not in ((y.shape[:1], y.shape) if loss.is_entrywise else (y.shape[:1],)):
            raise ValueError(f"`folds` must have one label per sample, but has shape {shape}.")
        names, labels = np.unique(np.asarray(folds), return_inverse=True)
        labels, count = labels.reshape(shape), len(names)
        if count < 2:
            raise ValueError("`folds` must hold at least two different labels.")
    if _jax.is_concrete(weights):
        _check_folds(labels, count, loss)
    return labels.astype(np.int32), count


def _check_folds(labels: np.ndarray, count: int, loss: AbstractLinearLoss) -> None:
    y, given = loss.data.y, loss.data.weights
    weights: Untyped = np.ones(len(y)) if given is None else given
    weights = np.asarray(weights) if _jax.is_on_host(weights) else weights
    with jax.ensure_compile_time_eval():
        labels, counts = along_rows(labels, y), along_rows(weights > 0, y)
        for number in range(count):
            if not jax.device_get((counts & (labels == number)).any()):
                raise ValueError(
                    "One of the `folds` has no sample of positive weight. Use fewer or shuffled "
                    "folds."
                )
            loss.check_intercept(counts & (labels != number), "the training samples of all `folds`")


@_jax.jit
def _cross_validate(
    task: Task, lams: Float[Array, " num"], labels: Int32[Array, "..."], count: int
) -> CrossValidation:
    task, order = staged(task), jnp.argsort(-jax.lax.stop_gradient(lams))
    fold = jax.jit(functools.partial(_fold, task, lams[order], labels))
    found = _jax.on_cpu(
        functools.partial(jax.lax.map, fold), jax.vmap(fold), jnp.arange(count, dtype=jnp.int32)
    )
    scores, status = jax.tree.map(lambda v: v.T[jnp.argsort(order)], found)

    lams, fixed = _tree.as_real(lams, scores), jax.lax.stop_gradient(scores)
    means = jnp.nan_to_num(jnp.mean(fixed, axis=1), nan=jnp.inf, posinf=jnp.inf)

    def largest_with(limit: Scalar) -> Scalar:
        lam = jnp.max(jnp.where(means <= limit, lams, 0))
        return jnp.where(jnp.isfinite(limit), lam, jnp.nan)

    error = jnp.std(fixed[jnp.argmin(means)], ddof=1) / count**0.5
    chosen = largest_with(jnp.min(means)), largest_with(jnp.min(means) + error)
    return CrossValidation(lams, scores, status, *chosen)


def _fold(
    task: Task, lams: Float[Array, " num"], labels: Int32[Array, "..."], number: Array
) -> tuple[Float[Array, " num"], Status]:
    assert isinstance(task.loss, AbstractLinearLoss)
    weights = task.loss.data.observed_weights()
    if weights is None:
        weights = jnp.ones(labels.shape, _tree.real_dtype(task.loss.data.y))
    weights, is_held = along_rows(weights, labels), along_rows(labels, weights) == number
    kept, held_out = jnp.where(is_held, 0, weights), jnp.where(is_held, weights, 0)
    share = jnp.sum(kept) / jnp.sum(kept + held_out)
    scores, path = _scores(task, lams * share.astype(lams.dtype), kept, held_out)
    return jnp.where(path.success, scores, jnp.nan), path.status


@_jax.jit
def held_out_scores(
    task: Task, lams: Float[Array, " num"], kept: Array, held_out: Array
) -> tuple[Float[Array, " num"], Path]:
    """One fold of any kind, given the weights of its samples as shares of the total."""
    return _scores(staged(task), lams * jnp.sum(kept), kept, held_out)


def _scores(
    task: Task, lams: Float[Array, " num"], kept: Array, held_out: Array
) -> tuple[Float[Array, " num"], Path]:
    """F per unit weight with the weights `held_out`, along the path with those `kept`."""
    loss = task.loss
    assert isinstance(loss, AbstractLinearLoss)
    training = loss.with_data(loss.data._replace(weights=kept))
    path = solve_path(task._replace(loss=training), lams)
    # With the training intercept in its predictor, this loss needs none of its own.
    test = loss.with_data(loss.data._replace(weights=held_out, means=None))

    def score(x: Array) -> Scalar:
        predictor = loss.predictor(x)
        return test.whole_value_at(predictor + training.intercept_at(predictor)) / jnp.sum(held_out)

    return jax.lax.map(score, path.x), path
