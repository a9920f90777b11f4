"""`Hybrid`'s first-order phase: the cheapest form of the problem to take inertial steps on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb import _jax, _tree
from jaxfb._tree import Flag, Scalar
from jaxfb.losses.base import AbstractLoss
from jaxfb.losses.hessians import AbstractHessian, AbstractRowHessian, Rounded
from jaxfb.regularizers.base import AbstractThresholding, declares
from jaxfb.solvers import working_set
from jaxfb.solvers.backward import structure_of
from jaxfb.solvers.base import Progress
from jaxfb.solvers.burst import Burst, Plan, run_burst
from jaxfb.solvers.duality import penalised_part
from jaxfb.solvers.iteration import Setting
from jaxfb.solvers.models import QuadraticModel, cheapest, multiplied_out, step_metric
from jaxfb.solvers.problem import Evaluation, Problem
from jaxfb.solvers.rows import MAX_WHOLE, is_restrictable, spread

# The fall in the pull that is enough on a working set that will be replaced.
_LOOSE = 0.015
_MAX_BOOST = 1e4


class Curvature(NamedTuple):
    """The Hessian of a quadratic loss, as Newton's method and as first-order steps want it."""

    exact: AbstractHessian
    cheap: Rounded


def constant_curvature(loss: AbstractLoss, regularizer: Any, x: PyTree) -> Curvature | None:
    if not loss.is_quadratic:
        return None
    hessian = loss.hessian_at(loss.image(x))
    if working_set.sizes_for(loss, regularizer, x):
        return Curvature(hessian, (hessian, None))
    if len(x) <= MAX_WHOLE:
        hessian = multiplied_out(hessian, len(x))
    return Curvature(hessian, cheapest(hessian, x))


def identify(
    problem: Problem,
    curvature: Curvature | None,
    at: Evaluation,
    last: Progress,
    plan: Plan,
    strength: Scalar,
    wary: Flag,
) -> Burst:
    """Inertial steps from `at.x`, on a working set if there is one. `strength` is the last's."""
    regularizer = problem.regularizer

    def on_all_rows(plan: Plan) -> Burst:
        if curvature is None:
            field, hessian = problem.loss, problem.loss.hessian_at(at.image)
        else:
            field, hessian = QuadraticModel(at.x, at.gradient, *curvature.cheap), curvature.exact
        metric = None
        if isinstance(hessian, AbstractRowHessian) and is_restrictable(regularizer, at.x):
            metric = step_metric(regularizer, hessian.diagonal(), at.x)
        live = working_set.admitted(regularizer, at, wary)
        setting = Setting(field, regularizer, metric, strength=problem.strength, live=live)
        burst = run_burst(setting, at.x, last.manifold, last, plan)
        return burst._replace(strength=jnp.ones_like(burst.strength))

    sizes = working_set.sizes_for(problem.loss, regularizer, at.x)
    if not sizes:
        return on_all_rows(plan._replace(boost=_boost(problem, at, last)))
    # Against sR, a force counts for 1/s of what it does against R.
    weakened = at._replace(gradient=_tree.scale(1 / problem.strength, at.gradient))
    choice = working_set.choose(regularizer, weakened, sizes, strength, wary)

    def on_working_set(plan: Plan) -> Burst:
        setting = working_set.restrict(problem, at, choice, sizes)
        setting = setting._replace(strength=problem.strength * choice.strength)
        plan = plan._replace(reduction=jnp.where(choice.provisional, _LOOSE, plan.reduction))
        burst = run_burst(setting, at.x[choice.rows], None, last, plan)
        x = spread(choice.rows, burst.manifold.point, at.x)
        return burst._replace(manifold=structure_of(regularizer, x), strength=choice.strength)

    overflows = _jax.batch_any(~choice.fits & (plan.max_steps > 0))
    return jax.lax.cond(overflows, on_all_rows, on_working_set, plan)


def _boost(problem: Problem, at: Evaluation, last: Progress) -> Scalar | None:
    """A curved R sheds rank or groups slowly, so its first steps come down from a larger λ."""
    regularizer = problem.regularizer
    if regularizer.is_polyhedral(at.x) or not declares(regularizer, AbstractThresholding):
        return None
    none = jnp.ones_like(last.beta)

    def boost(_: Scalar) -> Scalar:
        descent = penalised_part(regularizer, _tree.scale(-1 / problem.strength, at.gradient))
        force = regularizer.polar(descent, last.manifold)
        first = jnp.minimum(working_set.CONTINUATION * force, _MAX_BOOST)
        return jnp.where(jnp.isfinite(force), first, 1)

    return _jax.when(last.steps == 0, boost, none)
