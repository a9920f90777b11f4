"""The paper's closed forms, as functions of numbers. All of them broadcast.

η is an eigenvalue of WG, such as `Analysis.eta_min` or `eta_max`, and `step` is γ/β.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxfb import _inputs, _jax
from jaxfb._types import ArrayLike
from jaxfb.analysis.modes import quadratic, slowest_root

_GRID = 32


class Tuning(NamedTuple):
    """Parameters of Algorithm 1, with `step` = γ/β, and their local rate."""

    a: Array
    b: Array
    step: Array
    rate: Array


def roots(eta: ArrayLike, a: ArrayLike, b: ArrayLike | None = None) -> Complex[Array, "... 2"]:
    """The two eigenvalues σ of M that go with η: σ² − (a − b + (1 + b)η)σ + a − b + bη = 0 (4.8).

    This holds for a polyhedral R, and for any R if b = a, which `b=None` means.

    Example:
        >>> from jaxfb import spectral
        >>> spectral.roots(0.5, 1.0).tolist()
        [(0.5+0.5j), (0.5-0.5j)]
    """
    total, _, discriminant = quadratic(*_numbers(eta=eta, a=a, b=a if b is None else b))
    real, imaginary = (jnp.sqrt(jnp.maximum(d, 0)) for d in (discriminant, -discriminant))
    pair = [jax.lax.complex((total + sign * real) / 2, sign * imaginary / 2) for sign in (1, -1)]
    return jnp.stack(pair, axis=-1)


def rate(
    eta_min: ArrayLike, eta_max: ArrayLike, a: ArrayLike, b: ArrayLike | None = None
) -> Float[Array, "..."]:
    """ρ(M) where `roots` holds: the largest modulus over both ends of the spectrum.

    Example:
        >>> from jaxfb import spectral
        >>> spectral.rate(0.0, 0.25, [0.0, 1.0]).tolist()
        [0.25, 0.5]
    """
    numbers = _numbers(eta_min=eta_min, eta_max=eta_max, a=a, b=a if b is None else b)
    return _slowest_root(*numbers).rate


def period(
    eta_min: ArrayLike, eta_max: ArrayLike, a: ArrayLike, b: ArrayLike | None = None
) -> Float[Array, "..."]:
    """π/θ, the period of ‖x_k − x*‖, for the argument θ of the root behind `rate` (§4.4).

    It is infinite if that root is real.

    Example:
        >>> from jaxfb import spectral
        >>> spectral.period(0.0, 0.5, [0.0, 1.0]).round(9).tolist()
        [inf, 4.0]
    """
    numbers = _numbers(eta_min=eta_min, eta_max=eta_max, a=a, b=a if b is None else b)
    return _slowest_root(*numbers).period


def converges_locally(
    eta_min: ArrayLike, a: ArrayLike, b: ArrayLike | None = None
) -> Bool[Array, "..."]:
    """Whether ρ(M) < 1, for a and b in [0, 1): (2(b − a) − 1)/(1 + 2b) < η_min.

    This is (4.9), and (4.12) for b = a. It holds where `roots` does, given η_max < 1.

    Example:
        >>> from jaxfb import spectral
        >>> spectral.converges_locally(0.0, 0.0, [0.4, 0.9]).tolist()
        [True, False]
    """
    eta_min, a, b = _numbers(eta_min=eta_min, a=a, b=a if b is None else b)
    return 2 * (b - a) - 1 < (1 + 2 * b) * eta_min


def converges_globally(
    a: ArrayLike, b: ArrayLike | None = None, step: ArrayLike = 1.0, *, tau: ArrayLike = 0.0
) -> Bool[Array, "..."]:
    """Whether Theorem 2.3 promises convergence from any start, on every problem.

    With s = step/2, its condition (2.4) is 1 + a − s(1 + b)² > τ where a < sb, and
    1 − 3a − s(1 − b)² > τ elsewhere. It is sufficient, and far from necessary.

    Example:
        >>> from jaxfb import spectral
        >>> spectral.converges_globally([0.236, 0.237]).tolist()  # The limit is √5 − 2.
        [True, False]
    """
    a, b, step, tau = _numbers(a=a, b=a if b is None else b, step=step, tau=tau)
    s = step / 2
    slack = jnp.where(a < s * b, 1 + a - s * (1 + b) ** 2, 1 - 3 * a - s * (1 - b) ** 2)
    return (slack > tau) & (a >= 0) & (b >= 0) & (b <= 1) & (step > 0)


def optimal_inertia(eta_min: ArrayLike, eta_max: ArrayLike, b: ArrayLike | None = None) -> Tuning:
    """The a in [0, 1] with the least `rate`, for a given b or for b = a. Its `step` is 1.

    With μ = 1 − η_max, (4.13) gives a = (1 − √μ)/(1 + √μ) for b = a and (1 − √μ)² + bμ otherwise,
    and (4.14) the rate 1 − √μ. Where η_min would make that a slower, both ends are balanced
    numerically instead. For η taken at another step, the result belongs to that step.

    Example:
        >>> from jaxfb import spectral
        >>> best = spectral.optimal_inertia(0.0, 0.75)
        >>> round(float(best.a), 6), round(float(best.rate), 6)
        (0.333333, 0.5)
    """
    numbers = _numbers(eta_min=eta_min, eta_max=eta_max, b=0 if b is None else b)
    return _optimal_inertia(*numbers, b is None)


def optimal_step(eta_min: ArrayLike, eta_max: ArrayLike) -> Tuning:
    """Forward–Backward's best step for a polyhedral R, from η at γ = β: 2/(2 − η_min − η_max).

    η_min = 0 gives the paper's γ = 2β/(1 + αβ). The true η_min is larger, and may give a step past
    2, which needs `SafeguardedFB`.

    Example:
        >>> from jaxfb import spectral
        >>> best = spectral.optimal_step(0.0, 0.75)
        >>> round(float(best.step), 6), round(float(best.rate), 6)
        (1.6, 0.6)
    """
    high, low = (1 - eta for eta in _numbers(eta_min=eta_min, eta_max=eta_max))
    return Tuning(0 * low, 0 * low, 2 / (high + low), (high - low) / (high + low))


def heavy_ball(eta_min: ArrayLike, eta_max: ArrayLike) -> Tuning:
    """The best of all parameters for a polyhedral R, from η at γ = β (§4.5).

    With h = √(1 − η_min) and l = √(1 − η_max), the rate is (h − l)/(h + l), a is its square, b = 0
    and the step is 4/(h + l)². That is usually past 2, which needs `SafeguardedFB`.

    Example:
        >>> from jaxfb import spectral
        >>> [round(float(value), 6) for value in spectral.heavy_ball(0.0, 15 / 16)]
        [0.36, 0.0, 2.56, 0.6]
    """
    high, low = (jnp.sqrt(1 - eta) for eta in _numbers(eta_min=eta_min, eta_max=eta_max))
    best = (high - low) / (high + low)
    return Tuning(best**2, 0 * best, 4 / (high + low) ** 2, best)


def _numbers(**values: ArrayLike | None) -> list[Array]:
    return list(jnp.broadcast_arrays(*(_inputs.real(name, v) for name, v in values.items())))


_slowest_root = _jax.jit(slowest_root)


@_jax.jit
def _optimal_inertia(eta_min: Array, eta_max: Array, b: Array, tied: bool) -> Tuning:
    def rate_of(a: Array) -> Array:
        return slowest_root(eta_min, eta_max, a, a if tied else b).rate

    def narrow(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        # The rate is quasi-convex in a, so the least of a grid is next to the minimiser.
        centre, radius = bracket
        offsets = radius * jnp.linspace(-1, 1, _GRID + 1, dtype=centre.dtype)
        rates = jax.vmap(lambda offset: rate_of(jnp.clip(centre + offset, 0, 1)))(offsets)
        return jnp.clip(centre + offsets[jnp.argmin(rates, axis=0)], 0, 1), 2 * radius / _GRID

    root = jnp.sqrt(1 - eta_max)
    formula = jnp.clip((1 - root) / (1 + root) if tied else (1 - root) ** 2 + b * root**2, 0, 1)
    searched, _ = jax.lax.fori_loop(0, 12, narrow, (formula, jnp.ones((), formula.dtype)))
    holds = slowest_root(eta_min, eta_min, formula, formula if tied else b).rate <= 1 - root
    a = jnp.where(holds, formula, searched)
    return Tuning(a, a if tied else b, jnp.ones_like(a), jnp.where(holds, 1 - root, rate_of(a)))
