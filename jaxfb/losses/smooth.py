"""A loss that the user gives as a function."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfb import _inputs, _tree
from jaxfb._functions import UserFunction, user_function
from jaxfb._types import Count, Flag, Scalar, ScalarLike
from jaxfb.linalg.semidefinite import least_for_zeros
from jaxfb.losses.base import AbstractLoss
from jaxfb.operators.hessians import AutodiffHessian

# Each pass halves the error in the logarithm of a scale, from this many random vectors.
_PASSES, _PROBES = 8, 4


class AbstractBlackBox(AbstractLoss):
    """A loss of which nothing is known but how to evaluate it. Its predictor is x itself."""

    known_lipschitz: eqx.AbstractVar[Scalar | None]

    @property
    def lipschitz(self) -> Scalar | None:
        return self.known_lipschitz

    @property
    def is_quadratic(self) -> bool:
        return False

    def predictor(self, x: PyTree) -> PyTree:
        return x

    def secant(self, move: PyTree, new: PyTree, old: PyTree) -> Scalar:
        secant = _tree.dot(_tree.sub(self.gradient_at(new), self.gradient_at(old)), move)
        # A gradient can be finite outside the domain, as a logarithm's is.
        return jnp.where(jnp.isfinite(self.value_at(new)), secant, jnp.nan)

    def hessian_at(self, predictor: PyTree) -> AutodiffHessian:
        return AutodiffHessian(self.gradient_at, predictor)

    def column_norms(self, x: PyTree, guess: PyTree | None = None) -> PyTree:
        """The s for which ∇²F/ssᵀ has rows of norm 1 (Bradley and Murray, 2011)."""
        gradient, flat = self.gradient_at(x), _tree.flatten(x)

        def response(v: PyTree) -> PyTree:
            if self.known_lipschitz is None:
                return self.hessian_at(x)(v)
            # Given a Lipschitz constant, F needs no second derivative.
            return _tree.sub(self.gradient_at(_tree.add(x, v)), gradient)

        def improve(count: Count, norms: Array) -> Array:
            size = _tree.unit([norms * jnp.abs(flat), jnp.abs(_tree.flatten(gradient)) / norms])

            def probe(seed: Count) -> Array:
                v = _tree.scale(size / norms, _tree.flatten(_tree.random_like(x, seed)))
                return jnp.abs(_tree.flatten(response(_tree.unflatten(x, v)))) / size

            rows = jax.lax.map(probe, jnp.arange(_PROBES, dtype=jnp.int32) + _PROBES * count)
            found = jnp.sqrt(norms) * jnp.sqrt(jnp.mean(rows, axis=0))
            return least_for_zeros(jnp.where(jnp.isfinite(found), found, norms))

        if guess is None:
            first = jnp.full(flat.shape, jax.lax.rsqrt(self.rough_beta(x, gradient)))
        else:
            first = _tree.flatten(guess)
        norms = jax.lax.fori_loop(0, _PASSES if guess is None else 1, improve, first)
        return _tree.unflatten(jax.tree.map(jnp.real, x), norms)

    def rough_beta(self, predictor: PyTree, direction: PyTree) -> Scalar:
        if self.known_lipschitz is not None:
            return 1 / _tree.as_real(self.known_lipschitz, predictor)
        direction = _tree.scale(1 / _tree.unit(direction), direction)
        beta = _tree.norm(direction) / _tree.norm(self.hessian_at(predictor)(direction))
        return jnp.where(jnp.isfinite(beta) & (beta > 0), beta, 1)

    def as_point(self, name: str, x: PyTree | None) -> PyTree:
        if x is None:
            raise ValueError(
                f"`{name}` is needed: a function does not tell the shape of x. Pass zeros of that "
                "shape."
            )
        return x

    def is_valid(self) -> Flag:
        return _inputs.holds(_inputs.POSITIVE, self.known_lipschitz)


class Smooth(AbstractBlackBox):
    """F(x) = fn(x, args), for any convex `fn` that JAX can differentiate. x is any pytree.

    There is no duality gap for such a loss, so `tol` bounds the fixed-point residual alone.

    Args:
        fn: Returns a real scalar. Derivatives reach `args` and whatever `fn` closes over, but a
            new function compiles anew, so data that changes belongs in `args`.
        args: Any pytree.
        lipschitz: The Lipschitz constant of ∇F. Without it, solvers backtrack.

    Example:
        >>> import jax.numpy as jnp, jaxfb as fb
        >>> loss = fb.Smooth(lambda x, target: 0.5 * jnp.sum((x - target) ** 2), jnp.ones(2))
        >>> loss.gradient([3.0, 1.0]).tolist()
        [2.0, 0.0]
    """

    fn: UserFunction
    args: PyTree
    known_lipschitz: Scalar | None

    def __init__(
        self,
        fn: Callable[[PyTree, PyTree], ScalarLike],
        args: PyTree | None = None,
        *,
        lipschitz: ScalarLike | None = None,
    ) -> None:
        self.fn = user_function("fn", fn, "x", "args")
        args = _inputs.snapshot(args)
        # A Python float that stayed one would be compiled into the program.
        self.args = jax.tree.map(lambda v: jnp.asarray(v) if type(v) is float else v, args)
        if lipschitz is not None:
            lipschitz = _inputs.scalar("lipschitz", lipschitz, _inputs.POSITIVE)
        self.known_lipschitz = lipschitz

    def value_at(self, predictor: PyTree) -> Scalar:
        value = jnp.asarray(self.fn(predictor, self.args))
        if value.shape != () or _tree.is_complex(value):
            raise ValueError(
                f"`fn` must return a real scalar, not {value.dtype}{list(value.shape)}."
            )
        return _tree.as_real(value, predictor)

    def gradient_at(self, predictor: PyTree) -> PyTree:
        return jax.tree.map(jnp.conj, jax.grad(self.value_at)(predictor))
