"""From the linearised iteration to (RI), the eigenvalues η and the rate (§4.2 and §4.3)."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxfb import _inputs, _jax, _tree
from jaxfb._types import Flag, IntegerLike, Scalar
from jaxfb.analysis.dense import DenseMaps
from jaxfb.analysis.location import Location
from jaxfb.analysis.matrix_free import MatrixFreeMaps
from jaxfb.analysis.modes import Extremes, Mode, rounding_level, slowest_root
from jaxfb.api.arguments import check_type
from jaxfb.linalg.conjugate_gradient import conjugate_gradient
from jaxfb.losses.base import AbstractLoss
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.solvers.base import AbstractSolver
from jaxfb.solvers.first_order.base import AbstractFirstOrder
from jaxfb.solvers.first_order.inertial import ForwardBackward
from jaxfb.solvers.tangent_system import TangentSystem

T = TypeVar("T")

MAX_DENSE_DIMENSION = 256
_MAX_BASIS_ENTRIES = 2**22
_MAX_KERNEL_PRODUCTS = 2000


class Spectrum(NamedTuple):
    """The fields of `Analysis` that take eigenvalues."""

    injectivity: Scalar
    eta_min: Scalar
    eta_max: Scalar
    rate: Scalar
    period: Scalar
    is_isolated: Flag
    is_matrix_free: Flag
    converged: Flag


def fixed_parameters(
    solver: AbstractSolver | None, k: IntegerLike | None, like: Scalar
) -> tuple[Scalar, Scalar, Scalar]:
    """(a, b, γ/β) of `solver` in the precision of `like`; NaN if they are out of range."""
    solver = ForwardBackward() if solver is None else solver
    check_type("solver", solver, AbstractSolver, "InertialFB(0.5)")
    if not isinstance(solver, AbstractFirstOrder):
        raise TypeError(
            f"`solver` is {type(solver).__name__}, which has no fixed rate. Pass a first-order "
            "solver, such as `InertialFB(0.5)`, or none."
        )
    if k is not None:
        k = jnp.asarray(k if isinstance(k, jax.Array) else _inputs.count("k", k), jnp.int32)
    return _parameters(solver, k, like)


def dense_sizes(manifold: AbstractManifold, matrix_free: bool = False) -> tuple[int | None, ...]:
    """The sizes of basis to compile for, where `None` is matrix-free; just one if it is known."""
    full = _tree.real_size(manifold.point)
    size = min(full, MAX_DENSE_DIMENSION, _MAX_BASIS_ENTRIES // full)
    if matrix_free or size == 0:
        return (None,)
    if size == full:
        return (size,)
    dimension = manifold.dimension
    if _jax.is_concrete(dimension):
        return (size,) if dimension <= size else (None,)
    return size, None


def with_maps(
    system: TangentSystem,
    gamma: Scalar,
    sizes: tuple[int | None, ...],
    use: Callable[[DenseMaps | MatrixFreeMaps], T],
) -> T:
    """`use` of the matrices if the tangent space fits one of `sizes`, else of the maps."""
    return _jax.smallest_fit(
        system.manifold.dimension,
        sizes,  # pyright: ignore[reportArgumentType]
        lambda size: use(
            DenseMaps.of(system, gamma, size) if size else MatrixFreeMaps(system, gamma)
        ),
    )


def least_curvature(flat: Extremes, gamma: Scalar) -> Scalar:
    """α of (RI), from the spectrum of H."""
    return jnp.where(flat.has_kernel, 0, flat.lowest / gamma)


@_jax.jit
def spectrum(
    loss: AbstractLoss,
    location: Location,
    parameters: tuple[Scalar, Scalar, Scalar],
    polyhedral: bool,
    sizes: tuple[int | None, ...],
) -> Spectrum:
    loss, (a, b, step) = _jax.stop_gradient((loss, parameters))
    system, gamma = location.system(loss), step * location.beta

    def study(maps: DenseMaps | MatrixFreeMaps) -> Spectrum:
        flat = maps.flat_extremes(step)
        ends = flat if polyhedral else maps.curved_extremes(step)
        moves = jnp.isfinite(ends.lowest)
        eta_min, eta_max = (jnp.where(moves, 1 - end, 0) for end in (ends.highest, ends.lowest))
        mode, converged = slowest_root(eta_min, eta_max, a, b), jnp.array(True)
        if not polyhedral:
            mode, converged = _jax.when(
                (a != b) & moves & ~ends.has_kernel & location.is_solution,
                lambda _: maps.slowest_mode(a, b),
                (mode, converged),
            )
        never = jnp.full_like(a, jnp.inf)
        mode = _tree.where(moves, mode, Mode(0 * a, never))
        # On a kernel the roots of (4.8) are a and 1. Theorem 4.15 is what discounts the 1.
        discounted = _has_steady_kernel(loss, location, ends) if polyhedral else False
        drift = Mode(jnp.where(discounted, a, 1), never)
        mode = _tree.where(ends.has_kernel & (drift.rate > mode.rate), drift, mode)
        return Spectrum(
            injectivity=least_curvature(flat, gamma),
            eta_min=eta_min,
            eta_max=jnp.where(ends.has_kernel & ~jnp.asarray(discounted), 1, eta_max),
            rate=mode.rate,
            period=mode.period,
            is_isolated=~ends.has_kernel,
            is_matrix_free=jnp.array(isinstance(maps, MatrixFreeMaps)),
            converged=flat.converged & ends.converged & converged,
        )

    return jax.lax.stop_gradient(with_maps(system, gamma, sizes, study))


@_jax.jit
def _parameters(
    solver: AbstractFirstOrder, k: IntegerLike | None, like: Scalar
) -> tuple[Scalar, Scalar, Scalar]:
    valid = solver.is_valid(jnp.int32(0 if k is None else k))
    a, b, step = (jnp.where(valid, _tree.as_real(v, like), jnp.nan) for v in solver.parameters(k))
    return a, b, step


def _has_steady_kernel(loss: AbstractLoss, location: Location, ends: Extremes) -> Flag:
    """Theorem 4.15's hypothesis, tested a short way along a random direction of the kernel.

    It fails for x⁴ at 0, whose Hessian vanishes at that point alone.
    """
    if loss.is_quadratic:
        return jnp.array(True)
    manifold, beta = location.manifold, location.beta

    def test(_: Flag) -> Flag:
        H = MatrixFreeMaps(location.system(loss), beta).H
        probe = manifold.project(_tree.random_like(manifold.point))
        in_range, _ = conjugate_gradient(H, H(probe), _tree.eps(beta) ** 0.75, _MAX_KERNEL_PRODUCTS)
        null = _tree.sub(probe, in_range)
        null = _tree.scale(1 / _tree.norm(null), null)
        nearby = _tree.add_scaled(manifold.point, 0.01 * _tree.unit(manifold.point), null)
        curvature = beta * _tree.dot(null, loss.hessian_at(loss.predictor(nearby))(null))
        return curvature <= rounding_level(manifold.dimension, jnp.ones_like(beta))

    return _jax.when(ends.has_kernel, test, jnp.array(True))
