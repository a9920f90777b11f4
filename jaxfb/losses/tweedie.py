"""The Tweedie loss, for amounts that may be exactly 0."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfb import _inputs, _jax, _tree
from jaxfb._types import ArrayLike, Flag, Scalar, ScalarLike, ShapeLike
from jaxfb.losses.data import LinearData, linear_data
from jaxfb.losses.log_link import AbstractLogLink, excess, safe_log
from jaxfb.operators.convert import OperatorLike
from jaxfb.operators.curvature import Curvature

_POWER: _inputs.Requirement = ("in [1, 2]", lambda v: (v >= 1) & (v <= 2))


class Tweedie(AbstractLogLink):
    """Half the deviance of a mean μ = exp(Ax + offset) whose variance is μᵖ (Jørgensen, 1987):

        F(x) = Σ wᵢ(μᵢ²⁻ᵖ/(2 − p) − yᵢμᵢ¹⁻ᵖ/(1 − p) + yᵢ²⁻ᵖ/((1 − p)(2 − p))).

    The `power` p lies in [1, 2]. At 1 this is `Poisson`, and at 2 the Gamma model, which needs
    y > 0. Otherwise y ≥ 0. The other arguments are those of `LeastSquares`, and are real.

    Example:
        >>> import jaxfb as fb
        >>> float(fb.Tweedie([[1.0], [1.0]], [0.0, 4.0], power=1.5)([0.0]))
        4.0
    """

    data: LinearData
    power: Scalar
    shape: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        A: OperatorLike,
        y: ArrayLike,
        power: ScalarLike,
        *,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        intercept: bool = False,
        shape: ShapeLike | None = None,
        lipschitz: ScalarLike | None = None,
    ) -> None:
        self.power = _inputs.scalar("power", power, _POWER)
        is_gamma = _jax.is_concrete(power) and jax.device_get(power) == 2
        targets = _inputs.POSITIVE if is_gamma else _inputs.NON_NEGATIVE
        self.data, self.shape = linear_data(
            A, y, weights, offset, intercept, shape, lipschitz, targets=targets
        )

    def f(self, u: Array) -> Float[Array, "..."]:
        (a, c), (rising, falling), y = self._rates, self._terms(u), self.data.y
        # In this form nothing cancels, and nothing is divided by 0 at p = 1 or 2.
        ratio, scale = u - safe_log(y), jnp.exp(a * safe_log(y))
        both = a * excess(a * ratio, scale, rising) + c * excess(-c * ratio, scale, falling)
        return jnp.where(y > 0, ratio**2 * both, rising / jnp.where(a > 0, a, 1))

    def f_prime(self, u: Array) -> Array:
        rising, falling = self._terms(u)
        return rising - falling

    def f_double_prime(self, u: Array) -> Curvature:
        (a, c), (rising, falling) = self._rates, self._terms(u)
        return Curvature(a * rising + c * falling)

    def fenchel_young_gap(self, u: Array, theta: Array) -> Float[Array, "..."]:
        # f* has no closed form, but those of the two terms have. Any split of θ between them gives
        # a bound, and one in proportion to their curvatures is tight to second order.
        (a, c), (rising, falling) = self._rates, self._terms(u)
        change = theta - (rising - falling)
        move = jnp.where(change == 0, 0, change / (a * rising + c * falling))
        terms = (a * rising, a * move), (c * falling, -c * move)
        return move**2 * sum(jnp.where(w > 0, w * _entropy(t), 0) for w, t in terms)

    def has_valid_targets(self) -> Flag:
        y, allows_zero = self.data.y, self.power < 2
        is_in_range = _inputs.holds(_POWER, self.power) & _inputs.holds(_inputs.NON_NEGATIVE, y)
        return is_in_range & (allows_zero | jnp.all(y > 0))

    def curvature_scale(self, u: Array) -> Float[Array, "..."]:
        return jnp.maximum(*self._terms(u))

    def fit_intercept(self, u: Array) -> Array:
        a, c = self._rates
        return self.log_total(-c * u, self.data.y) - self.log_total(a * u, jnp.ones_like(u))

    @property
    def _rates(self) -> tuple[Scalar, Scalar]:
        power = _tree.as_real(self.power, self.data.y)
        return 2 - power, power - 1

    def _terms(self, u: Array) -> tuple[Array, Array]:
        """μ²⁻ᵖ and yμ¹⁻ᵖ."""
        (a, c), y = self._rates, self.data.y
        # Where y is 0, u may fall without end.
        limit = jnp.where(y > 0, jnp.inf, np.log(jnp.finfo(y.dtype).max) / 2).astype(y.dtype)
        return jnp.exp(a * u), y * jnp.exp(jnp.minimum(-c * u, limit))


def _entropy(t: Array) -> Array:
    """((1 + t) log(1 + t) − t)/t², which is 1/2 at 0, and infinite below −1."""
    log = jnp.log1p(jnp.where(t > -1, t, 0))
    value = jnp.where(t == 0, 1, log / t) ** 2 * excess(-log, 1 + t, jnp.ones_like(t))
    return jnp.where(t > -1, value, jnp.where(t >= -1 - 4 * _tree.eps(t), 1, jnp.inf))
