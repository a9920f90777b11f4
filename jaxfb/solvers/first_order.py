"""Solvers that are a sequence of like steps."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb import _tree
from jaxfb._status import Status, first_of
from jaxfb._tree import Flag, Scalar
from jaxfb.losses.base import AbstractLoss
from jaxfb.solvers.base import AbstractSolver, Limits, Progress, Review
from jaxfb.solvers.inertia import Count
from jaxfb.solvers.iteration import PROX_ACCURACY, Iterate, Setting, first_iterate
from jaxfb.solvers.problem import Assessment, Evaluation, Problem, evaluate

_MIN_ROUND = 20
_DIVERGENCE = 1e8


class _Memo(NamedTuple):
    iterate: Iterate
    target: Scalar
    ceiling: Scalar


class AbstractFirstOrder(AbstractSolver):
    """A solver that `trajectory` can follow step by step."""

    @abc.abstractmethod
    def first_memory(self, x: PyTree) -> PyTree:
        """`Iterate.memory` at the start."""

    @abc.abstractmethod
    def attempt(self, setting: Setting, now: Iterate, backtracks: bool) -> Iterate:
        """The next iterate; or, if it `backtracks` and the step failed, `now` with a smaller β."""

    @abc.abstractmethod
    def parameters(self, k: Any = None) -> tuple[Scalar, Scalar, Scalar]:
        """(a, b, γ/β) near a solution, at step `k` or in the limit.

        A `TypeError` says why, if the solver has no fixed parameters.
        """

    @abc.abstractmethod
    def is_valid(self, k: Count) -> Flag:
        """Whether the parameters of step `k` are in range."""

    @property
    @abc.abstractmethod
    def always_backtracks(self) -> bool:
        """Whether β is found by backtracking even where the loss knows it."""

    def exact_beta(self, loss: AbstractLoss, x: PyTree) -> Scalar | None:
        """1/Lipschitz, or `None` if the run backtracks."""
        lipschitz = None if self.always_backtracks else loss.lipschitz
        if lipschitz is None:
            return None
        return _tree.as_real(1 / jnp.where(lipschitz == 0, 1, lipschitz), x)

    def prepare(self, loss: AbstractLoss, regularizer: Any, x: PyTree) -> Scalar | None:
        return self.exact_beta(loss, x)

    def set_out(
        self, problem: Problem, x0: PyTree | None, start: Evaluation
    ) -> tuple[Problem, Evaluation]:
        # Algorithm 1 starts from 0 itself, as `trajectory` shows it.
        return problem, evaluate(problem.loss, _tree.zeros_like(start.x)) if x0 is None else start

    def init(self, problem: Problem, prepared: Any, start: Evaluation) -> Progress:
        x0 = start.x
        beta = problem.beta if prepared is None else prepared
        setting = Setting(problem.loss, problem.regularizer)
        iterate = first_iterate(
            setting, x0, beta, self.first_memory(x0), _tree.norm(start.gradient)
        )
        # No convergent run pulls much harder than the gradient and the constraints do at first.
        first_pull = iterate.pull + (_tree.norm(x0) + _tree.norm(iterate.manifold.point)) / beta
        ceiling = _DIVERGENCE * (problem.gradient_scale + first_pull)
        fault = first_of((~self.is_valid(iterate.k), Status.INVALID_SOLVER))
        return _progress(_Memo(iterate, 0 * beta, jnp.where(ceiling > 0, ceiling, jnp.inf)), fault)

    def advance(
        self, problem: Problem, prepared: Any, progress: Progress, last: Assessment, limits: Limits
    ) -> Progress:
        setting = Setting(problem.loss, problem.regularizer)
        iterate, target, ceiling = progress.memo
        first = iterate.k
        target = jnp.where(first == 0, limits.tol * problem.gradient_scale, target)
        end = first + jnp.minimum(jnp.maximum(_MIN_ROUND, first // 4), limits.max_steps - first)

        def is_sound(now: Iterate) -> Flag:
            return (now.pull <= ceiling) & jnp.isfinite(now.pull) & has_step(now)

        def unfinished(now: Iterate) -> Flag:
            wanted = (now.k < end) & ((now.pull > target) | (now.k == first))
            return wanted & is_sound(now) & self.is_valid(now.k)

        iterate = jax.lax.while_loop(
            unfinished, lambda now: self.attempt(setting, now, prepared is None), iterate
        )
        fault = first_of(
            (~self.is_valid(iterate.k) & (iterate.k < end), Status.INVALID_SOLVER),
            (~is_sound(iterate), Status.DIVERGED),
        )
        return _progress(_Memo(iterate, target, ceiling), fault)

    def review(
        self,
        problem: Problem,
        progress: Progress,
        before: Assessment,
        now: Assessment,
        limits: Limits,
    ) -> tuple[Progress, Review]:
        # Look again when the pull has fallen by as much as the residual still has to.
        target = progress.memo.iterate.pull * jnp.minimum(limits.tol / limits.error(now), 0.9)
        review = Review(jnp.array(True), now.is_stationary, can_identify=jnp.array(False))
        return progress._replace(memo=progress.memo._replace(target=target)), review


def has_step(iterate: Iterate) -> Flag:
    """False once backtracking has taken β out of range, which bounds the failed attempts."""
    return (iterate.beta > jnp.finfo(iterate.beta.dtype).tiny) & (iterate.beta < jnp.inf)


def _progress(memo: _Memo, fault: Count) -> Progress:
    iterate, zero = memo.iterate, jnp.int32(0)
    prox_tol = PROX_ACCURACY * iterate.beta * iterate.pull
    return Progress(iterate.manifold, iterate.beta, prox_tol, iterate.k, zero, fault, zero, memo)
