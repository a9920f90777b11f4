"""`Hybrid`'s first phase: inertial steps that end when the manifold stands still.

They take a = b = k/(k + 1), find their step by backtracking, and restart adaptively (O'Donoghue
and Candès, 2015).
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb import _jax, _tree
from jaxfb._types import Count, Flag, Scalar
from jaxfb.linalg.semidefinite import positive
from jaxfb.losses.base import AbstractLoss
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.operators.curvature import along_rows
from jaxfb.operators.hessians import AbstractFeatureHessian, AbstractHessian, GramHessian, Rounded
from jaxfb.regularizers.base import AbstractRegularizer, AbstractThresholding, declares
from jaxfb.solvers import backward, features, tuning
from jaxfb.solvers.base import Assessment
from jaxfb.solvers.first_order import iteration
from jaxfb.solvers.first_order.iteration import Iterate, Splitting, Trial
from jaxfb.solvers.hybrid import quadratic, working_set
from jaxfb.solvers.hybrid.quadratic import QuadraticModel
from jaxfb.solvers.hybrid.two_phases import AbstractFirstPhase, Proposal, Stop
from jaxfb.solvers.problem import Evaluation, Problem

# `Backtracking`'s shrink and grow, and the curvature ratio up to which steps are kept. A quadratic
# forgives a few steps that are somewhat too long; nothing else is known to.
_QUADRATIC_RULE, _GENERAL_RULE = (0.95, 1.2, 2.5), (0.7, 1.05, 1.0)


def for_problem(
    loss: AbstractLoss, regularizer: AbstractRegularizer, gram: GramHessian | None, x: PyTree
) -> "Inertial":
    sizes, hessian = working_set.capacities(loss, regularizer, x), None
    if loss.is_quadratic and not sizes:
        hessian = quadratic.rounded(gram or loss.hessian_at(loss.predictor(x)), x)
    # Inertial steps lose rank or groups slowly, and far from the solution nearly every feature is
    # a violator.
    is_slow = bool(sizes) or not backward.is_polyhedral(regularizer, x)
    share = tuning.CONTINUATION if is_slow else tuning.EASY_FRACTION
    is_prox = not backward.has_manifold(regularizer)
    continues = is_prox or declares(regularizer, AbstractThresholding)
    return Inertial(hessian, sizes, share if continues else None)


class Inertial(AbstractFirstPhase):
    """On all features, with any constant `hessian`; or on a working set of one of some `sizes`.

    Its memory is β, once the steps have been scaled by the diagonal of ∇²F.
    """

    hessian: Rounded | None
    sizes: tuple[int, ...] = eqx.field(static=True)
    share: float | None = eqx.field(static=True)

    @property
    def first_share(self) -> float | None:
        return self.share

    def init(self, problem: Problem, start: Assessment) -> Scalar:
        return _tree.as_real(0.25, start.error)

    def run(
        self, problem: Problem, last: Assessment, before: Proposal, stop: Stop, resumes: Flag
    ) -> Proposal:
        (loss, regularizer, _, factor), at, chosen = problem, last.at, None
        stop = stop._replace(max_steps=jnp.minimum(stop.max_steps, stop.enough))
        if self.sizes:
            chosen = working_set.choose(regularizer, factor, at, self.sizes[-1], stop.is_sparing)

        def on_features(size: int | None) -> Proposal:
            if size is None or chosen is None:
                brief = jnp.where(stop.is_early, tuning.PATIENCE, stop.max_steps)
                own = stop._replace(max_steps=jnp.minimum(brief, stop.max_steps))
                return _run(problem, at, last.manifold, self.hessian, before, own, not self.sizes)
            part = chosen.first(size)
            local, start = part.of(problem, at)
            own = stop._replace(is_early=stop.is_early | chosen.is_partial)
            manifold = backward.manifold_of(local.regularizer, start.x)
            found = _run(local, start, manifold, None, before, own, True, part.size)
            manifold = part.manifold(problem, at, found.manifold.point)
            return found._replace(manifold=manifold, is_partial=chosen.is_partial)

        needed = jnp.int32(0) if chosen is None else jnp.where(stop.max_steps > 0, chosen.needed, 0)
        found = _jax.smallest_fit(needed, [*self.sizes, None], on_features)
        if not quadratic.is_modelled(loss, regularizer):
            return found
        manifold = quadratic.towards(problem, at, found.manifold, stop.max_steps > 0)
        return found._replace(manifold=manifold)


def _run(
    problem: Problem,
    at: Evaluation,
    manifold: AbstractManifold,
    hessian: Rounded | None,
    before: Proposal,
    stop: Stop,
    may_copy: bool,
    count: Count | None = None,
) -> Proposal:
    """Steps on the first `count` features, on a cheaper form of ∇²F if it `may_copy` A."""
    (loss, regularizer, _, factor), x = problem, at.x
    forward, model = loss, None
    if quadratic.is_modelled(loss, regularizer):
        model = hessian or _cheapest(loss.hessian_at(at.predictor), x, may_copy)
        forward = QuadraticModel(x, at.gradient, model)

    # With a step for each block, the scales of the columns do not matter.
    is_separable = features.is_restrictable(regularizer, x)
    largest = regularizer.block_max if is_separable else _tree.max_abs
    metric = 1 / positive(largest(_diagonal(problem, at, model)))
    is_live = None if count is None else along_rows(jnp.arange(len(x), dtype=jnp.int32) < count, x)
    splitting = Splitting(forward, regularizer, factor, metric, is_live)
    is_rough = stop.is_early | loss.is_self_concordant
    reduction = _tree.as_real(jnp.where(is_rough, tuning.LOOSE_REDUCTION, tuning.REDUCTION), x)
    beta, shortest = jnp.clip(2 * before.memory, 0.5 / _tree.size(x), 0.5), jnp.min(metric)
    mapping = before.prox_tol / (tuning.PROX_ACCURACY * beta * jnp.sqrt(shortest))
    first = iteration.first_iterate(splitting, x, manifold, beta, mapping)
    end, is_settled = _until_settled(splitting, first, stop, reduction, model is not None)
    prox_tol = tuning.PROX_ACCURACY * end.beta * end.gradient_mapping * jnp.sqrt(shortest)
    steps, no = jnp.maximum(end.k, 1), jnp.array(False)
    return Proposal(end.manifold, steps, end.beta * shortest, prox_tol, is_settled, no, end.beta)


def _diagonal(problem: Problem, at: Evaluation, model: Rounded | None) -> PyTree:
    """About that of ∇²F."""
    loss, x, squares = problem.loss, at.x, jax.tree.map(jnp.square, problem.norms.columns)
    if model and not loss.is_quadratic and isinstance(model.hessian, AbstractFeatureHessian):
        diagonal = along_rows(_tree.as_real(model.hessian.diagonal(), x), x)
        diagonal *= 1 if model.scales is None else along_rows(model.scales, x) ** 2
        return jnp.broadcast_to(jnp.maximum(diagonal, _tree.eps(x) ** 2 * squares), x.shape)
    if not isinstance(loss, AbstractLinearLoss):
        return squares
    curvatures = loss.curvature_scale(loss.full_predictor(at.predictor))
    return squares * jnp.mean(_tree.as_real(curvatures, x))


def _cheapest(hessian: AbstractHessian, x: PyTree, may_copy: bool) -> Rounded:
    if not may_copy:
        return Rounded(hessian, None)
    single, scales = quadratic.rounded(hessian, x)
    return Rounded(quadratic.multiplied_out(single, len(x)) or single, scales)


class _Run(NamedTuple):
    iterate: Iterate
    changed_at: Count
    first_mapping: Scalar
    is_settled: Flag
    goes_on: Flag


def _until_settled(
    splitting: Splitting, first: Iterate, stop: Stop, reduction: Scalar, is_quadratic: bool
) -> tuple[Iterate, Flag]:
    """Steps until the manifold stands still, or the gradient mapping has fallen by `reduction`."""
    interval = tuning.CHECK_INTERVAL if is_quadratic else 1
    rule = _QUADRATIC_RULE if is_quadratic else _GENERAL_RULE
    noise, beta = iteration.mapping_noise(splitting, first), first.beta

    def steps_and_check(state: _Run) -> _Run:
        now, goes_on = state.iterate, state.goes_on
        # The smallest budget left in a batch sets the number, so that it is the same for all.
        lacking = jnp.where(goes_on, jnp.maximum(now.k + interval - stop.max_steps, 0), 0)
        # The rounding of x counts for more in the gradient mapping of a shorter step.
        floor = noise * jnp.sqrt(jnp.maximum(beta / now.beta, 1))
        # A finished member's steps are thrown away, so its prox may be off by any amount.
        loose = now._replace(gradient_mapping=jnp.where(goes_on, now.gradient_mapping, jnp.inf))
        trial = _steps(splitting, loose, interval, interval - _jax.batch_max(lacking), floor)
        end = iteration.backtrack(now, trial, *rule, restarts=True, is_wanted=goes_on)
        changed_at = jnp.where(end.manifold.same_as(now.manifold), state.changed_at, end.k)
        first_mapping = jnp.where(now.k == 0, end.gradient_mapping, state.first_mapping)
        patience = stop.patience + jax.lax.div(end.k, jnp.int32(tuning.PATIENCE))
        stood_still = end.k - changed_at >= patience
        is_settled = stood_still | (end.gradient_mapping < reduction * first_mapping)
        goes_on &= ~is_settled & (end.k < stop.max_steps) & iteration.has_step(end)
        return _Run(end, changed_at, first_mapping, is_settled, goes_on)

    # `backtrack` holds finished members still, which spares `vmap` a second pass over the state.
    start = _Run(first, jnp.int32(0), first.gradient_mapping, jnp.array(False), stop.max_steps > 0)
    end, _, _, is_settled, _ = _jax.while_loop(
        lambda state: _jax.batch_any(state.goes_on),
        steps_and_check,
        start,
        chunk=tuning.ACCELERATOR_STEPS // interval,
    )
    return end, is_settled


def _steps(splitting: Splitting, start: Iterate, limit: int, count: Count, noise: Scalar) -> Trial:
    """`count` ≤ `limit` steps, of which the last is measured."""
    one = jnp.ones_like(start.beta)

    def inertia(now: Iterate) -> Scalar:
        return 1 - one / (now.age + 1).astype(one.dtype)

    def step(state: tuple[Iterate, PyTree]) -> tuple[Iterate, PyTree]:
        now = state[0]._replace(x=state[0].manifold.point)
        following = iteration.advance(splitting, now, inertia(now), inertia(now), one)
        # The manifold holds x too, and the loop would copy it at every step.
        return following._replace(x=None), (now.previous, now.previous_predictor)

    state = start._replace(x=None), (start.previous, start.previous_predictor)
    end, older = step(state) if limit == 1 else _jax.repeat_up_to(limit, count, step, state)
    before = start._replace(
        x=end.previous,
        predictor=end.previous_predictor,
        previous=older[0],
        previous_predictor=older[1],
        age=end.age - 1,
    )
    end = end._replace(x=end.manifold.point)
    return iteration.measure(splitting, before, end, inertia(before), inertia(before), noise)
