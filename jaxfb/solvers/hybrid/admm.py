"""`Hybrid`'s first phase for images, where the FFT diagonalises ∇²F and R is a `Composite`.

Inertial steps would need many dual steps for each prox, and are slow along the frequencies that A
damps. The alternating direction method of multipliers (ADMM) takes one dual step each time, and
inverts A exactly. With K = (D, √w I) for the penalty and the bounds, and the dual variables (p, q):

    x⁺ = x − M⁻¹(∇F(x) + Dᴴp + q),    M = ∇²F + ρC
    p⁺ = the projection of p + ρD(2x⁺ − x), and q⁺ likewise, with ρw for ρ

C is circulant and at least KᴴK, so that a step costs two FFTs (Ryu, Ko and Won, 2020). Steps are
over-relaxed (Eckstein and Bertsekas, 1992), and ρ balances how far the primal and the dual
variables move (Applegate and others, 2021).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfb import _jax, _tree
from jaxfb._types import Count, Flag, Scalar
from jaxfb.linalg import fft
from jaxfb.losses.base import AbstractLoss
from jaxfb.operators.hessians import AbstractHessian
from jaxfb.prox.arrow_hurwicz import Bounds, clipped
from jaxfb.regularizers.base import AbstractRegularizer
from jaxfb.regularizers.composite import Composite, composite_of
from jaxfb.solvers import rounding, tuning
from jaxfb.solvers.base import Assessment
from jaxfb.solvers.hybrid.two_phases import AbstractFirstPhase, Proposal, Stop
from jaxfb.solvers.problem import Problem


class Memory(NamedTuple):
    """x less the point that the last steps returned; q and ρ; and whether to limit ρ next."""

    offset: Array
    q: Array | None
    rho: Scalar
    is_limited: Flag


def for_problem(
    loss: AbstractLoss, regularizer: AbstractRegularizer, hessian: AbstractHessian, x: PyTree
) -> "ADMM | None":
    composite = composite_of(regularizer, x)
    spectrum = hessian.power_spectrum(x) if composite and loss.is_quadratic else None
    # With one eigenvalue, a single prox is the solution.
    if composite is None or spectrum is None or (spectrum.ndim == 0 and composite.has_direct_prox):
        return None
    return ADMM(spectrum)


class ADMM(AbstractFirstPhase):
    """A quadratic F through the eigenvalues of its circulant Hessian."""

    power_spectrum: Float[Array, "..."]

    @property
    def first_share(self) -> None:
        return None

    def suits_newton(self, x: PyTree) -> bool:
        # In single precision rounding hides many jumps, and ADMM does better alone.
        return bool(_tree.eps(x) < jnp.finfo(jnp.float32).eps)

    def init(self, problem: Problem, start: Assessment) -> Memory:
        x = start.at.x
        R, zeros = composite_of(problem.regularizer, x), jnp.zeros_like(x)
        assert R is not None
        return Memory(
            zeros, None if R.bounds is None else zeros, _tree.as_real(1, x), jnp.array(False)
        )

    def run(
        self, problem: Problem, last: Assessment, before: Proposal, stop: Stop, resumes: Flag
    ) -> Proposal:
        at, memory = last.at, before.memory
        R = composite_of(problem.regularizer, at.x)
        assert R is not None
        dual = R.dual_variables(last.manifold, -at.gradient)
        q = memory.q
        if q is not None:
            q = jnp.where(resumes, q, R.multipliers(-at.gradient, last.manifold)[0])

        # In these units x and ∇²F are at most about 1, so that no square overflows.
        lipschitz = _tree.unit(self.power_spectrum)
        forward = _tree.add_scaled(at.x, -1 / lipschitz, at.gradient)
        unit = _tree.unit(forward)
        anchor, forward = _tree.scale(1 / unit, (at.x, forward))
        gradient, q, weights = _tree.scale(1 / unit / lipschitz, (at.gradient, q, R.weights))
        # An overflow would be just as sure to flatten x.
        weights = jnp.minimum(weights, at.x.size)
        bounds = None if R.bounds is None else Bounds(*((b - at.x) / unit for b in R.bounds))
        scaled = R._replace(weights=weights, bounds=bounds)
        model = _Model(self.power_spectrum / lipschitz, anchor, gradient, scaled)

        steps = _planned_steps(stop)
        # Over-relaxation would overshoot the long way from a cold start.
        move = jnp.where(stop.so_far == 0, forward - anchor, 0)
        move = jnp.where(resumes, _tree.scale(1 / unit, memory.offset), move)
        start = _Variables(move, fft.spectrum(move), _tree.scale(weights, dual), q)
        first = _first_rho(scaled, forward)
        rho = jnp.where(resumes, memory.rho, first)
        # A large ρ settles x, and a small one the dual point. The gap needs both, but not at once.
        max_rho = jnp.where(memory.is_limited, tuning.RHO_LIMIT * first, jnp.inf)
        end, rho = _run(model, start, jnp.minimum(rho, max_rho), max_rho, steps)

        move = end.move if end.q is None else end.move + end.q / _bound_rho(rho)
        dual = jax.tree.map(lambda p: _over(p, weights), end.p)
        snapped, plain = R.snapped(_tree.add_scaled(at.x, unit, move), dual)
        # Until p has settled, it would flatten whole slopes.
        rise = model.rise(*_tree.scale(1 / unit, (plain.point, snapped.point)))
        manifold = _tree.where(rise <= 0, snapped, plain)
        offset = _tree.add_scaled(at.x - manifold.point, unit, end.move)
        memory = Memory(offset, _tree.scale(unit * lipschitz, end.q), rho, ~memory.is_limited)
        # Its dual variables give the residual and the gap, so the verdict needs no further prox.
        prox_tol, is_settled = jnp.full_like(rho, jnp.inf), jnp.all(snapped.point == plain.point)
        return Proposal(
            manifold, steps, 1 / lipschitz, prox_tol, is_settled, jnp.array(True), memory
        )


class _Variables(NamedTuple):
    """x − anchor and its spectrum; the dual variables of the penalty, and those of any bounds."""

    move: Array
    spectrum: Array
    p: PyTree
    q: Array | None


class _Model(NamedTuple):
    """F and R as functions of x − `anchor`, whose rounding errors are relative to that move."""

    power_spectrum: Float[Array, "..."]
    anchor: Array
    gradient: Array
    R: Composite

    def steps(self, start: _Variables, rho: Scalar, count: Count) -> _Variables:
        """The last step is not over-relaxed, so that it ends on a projection."""
        D, bounds, bound_rho = self.R.D, self.R.bounds, _bound_rho(rho)
        circulant = rho * self.R.power_spectrum + (0 if bounds is None else bound_rho)
        inverse = _tree.reciprocal(self.power_spectrum + circulant)
        kept, inverse = _jax.materialise((circulant * inverse, inverse))
        radii = jax.tree.map(lambda _: self.R.weights, start.p)
        # Added to the anchor, a move would be rounded, and ρ would magnify that error in p.
        slopes = _jax.materialise(D.apply(self.anchor))

        def step(k: Count, now: _Variables) -> _Variables:
            rest = self.gradient + D.adjoint(now.p) + (0 if now.q is None else now.q)
            spectrum = _tree.scale(kept, now.spectrum) - _tree.scale(inverse, fft.spectrum(rest))
            move = fft.from_spectrum(spectrum, now.move)
            ahead, q = 2 * move - now.move, None
            p = _tree.add_scaled(now.p, rho, _tree.add(slopes, D.apply(ahead)))
            p = D.project(_jax.materialise(p), radii)
            if now.q is not None:
                pulled = ahead + now.q * (1 / bound_rho)
                q = bound_rho * (pulled - clipped(pulled, bounds))
            share = _tree.as_real(jnp.where(k + 1 < count, tuning.RELAXATION, 1), rho)
            return _tree.add_scaled(
                _tree.scale(1 - share, now), share, _Variables(move, spectrum, p, q)
            )

        return _jax.fori_loop(count, step, start, chunk=tuning.BALANCED_STEPS)

    def rise(self, x: Array, other: Array) -> Scalar:
        """How much higher F + R is at the `other` point than at `x`, beyond rounding."""
        halfway = fft.spectrum((x + other) / 2 - self.anchor)
        slope = self.gradient + fft.from_spectrum(_tree.scale(self.power_spectrum, halfway), x)
        weights = jax.tree.map(lambda _: self.R.weights, jax.eval_shape(self.R.D.apply, x))
        before, after = (self.R.D.penalty(point, weights) for point in (x, other))
        noise = rounding.of_sum(before)
        return _tree.dot(slope, other - x) + (after - before) - noise

    def balanced(self, rho: Scalar, before: _Variables, after: _Variables) -> Scalar:
        """ρ, moved halfway to the ratio of the dual change to that of Kx, on a log scale."""
        move, _, p, q = _tree.sub(after, before)
        differences = self.R.D.apply(move)
        primal, dual = _tree.dot(differences, differences), _tree.dot(p, p)
        if q is not None:
            weight = _bound_rho(rho) / rho
            primal += weight * _tree.dot(move, move)
            dual += _tree.dot(q, q) / weight
        ratio = tuning.DUAL_BALANCE * jnp.sqrt(dual / primal)
        return jnp.where((primal > 0) & (dual > 0), _in_range(jnp.sqrt(rho * ratio)), rho)


def _run(
    model: _Model, start: _Variables, rho: Scalar, max_rho: Scalar, steps: Count
) -> tuple[_Variables, Scalar]:
    """The variables after so many `steps`, and the last ρ. It changes ever more rarely."""

    def run_window(state: tuple[_Variables, Scalar, Count]) -> tuple[_Variables, Scalar, Count]:
        before, rho, taken = state
        count = jnp.maximum(taken // 4, tuning.BALANCED_STEPS)
        count = jnp.minimum(count, steps - taken)
        after = model.steps(before, rho, count)
        return after, jnp.minimum(model.balanced(rho, before, after), max_rho), taken + count

    return jax.lax.while_loop(lambda s: s[2] < steps, run_window, (start, rho, jnp.int32(0)))[:2]


def _planned_steps(stop: Stop) -> Count:
    """About as many as `tol` needs, since an assessment costs as much as a dozen steps."""
    # The error falls about as the fourth power of their number.
    growth = stop.shortfall**0.25 - 1
    growth = jnp.where(stop.so_far > 0, growth.clip(0.3, 2), tuning.BALANCED_STEPS * growth)
    taken = _tree.as_real(jnp.maximum(stop.so_far, 1), growth)
    planned = jnp.fmax(taken * growth, tuning.BALANCED_STEPS)
    return jnp.minimum(jnp.minimum(planned, 2**30).astype(jnp.int32), stop.max_steps)


def _first_rho(R: Composite, x: Array) -> Scalar:
    """The ρ at which a typical entry of Dx just reaches the bound of its dual variable."""
    differences = R.D.apply(x)
    return _in_range(jnp.max(R.weights) * x.size**0.5 / _tree.norm(differences))


def _bound_rho(rho: Scalar) -> Scalar:
    """ρw. Above ‖∇²F‖, which is 1, it would hold back the mean of x, where nothing else does."""
    return jnp.minimum(tuning.BOUND_WEIGHT * rho, 1)


def _in_range(rho: Scalar) -> Scalar:
    return jnp.fmin(jnp.fmax(rho, _tree.eps(rho)), 1 / _tree.eps(rho) ** 0.5)


def _over(p: Array, weights: Float[Array, "..."]) -> Array:
    """p/λ, which is exactly ±1 where a real p is on its bound."""
    ratio = _tree.scale(_tree.reciprocal(weights), p)
    return jnp.where(jnp.abs(p) >= weights, jnp.sign(p), ratio)
