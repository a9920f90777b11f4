"""`Hybrid`, which picks a method from the shapes of a problem."""

from typing import Literal

import equinox as eqx
from jaxtyping import PyTree

from jaxfb import _tree
from jaxfb.losses.base import AbstractLoss
from jaxfb.regularizers.base import AbstractRegularizer
from jaxfb.regularizers.composite import composite_of
from jaxfb.solvers import backward, preconditioners, prox_graph
from jaxfb.solvers.base import AbstractMethod, AbstractSolver
from jaxfb.solvers.first_order.inertial import FISTA
from jaxfb.solvers.hybrid import admm, direct, inertial, quadratic
from jaxfb.solvers.hybrid.two_phases import TwoPhases


class Hybrid(AbstractSolver):
    """Inertial steps until the active manifold is identified, then Newton steps on it (§4.5).

    For a quadratic F and a polyhedral R one Newton step on the right manifold is the solution. A
    wrong manifold or a failed step only sends it back to inertial steps, and success is decided
    on the full problem. On a wide problem the steps run on a working set of features.

    On a CPU, `L1`, `ElasticNet` and `Box` get an active-set method in place of inertial steps, up
    to a few hundred nonzeros. Images under a `Convolution`, `Fourier` or `Identity` get ADMM. For a
    prox function, its Jacobian takes the place of the manifold; if JAX cannot differentiate it,
    the solver is `FISTA(restart=True)`.

    Args:
        second_order: `"newton"`; or `"cg"`, which factorises nothing, and finds each step along
            the manifold by conjugate gradient alone.

    Example:
        >>> import jaxfb as fb
        >>> loss = fb.LeastSquares([[1, 1], [0, 1]], [3, 1])
        >>> fb.solve(loss, fb.L1(3.0), fb.Hybrid()).x.round(12).tolist()
        [0.0, 0.5]
    """

    second_order: Literal["newton", "cg"] = eqx.field(static=True, default="newton", kw_only=True)

    def __check_init__(self) -> None:
        if self.second_order not in ("newton", "cg"):
            raise ValueError(f'`second_order` must be "newton" or "cg", not {self.second_order!r}.')

    def method(
        self, loss: AbstractLoss, regularizer: AbstractRegularizer, x: PyTree
    ) -> AbstractMethod:
        if not (backward.has_manifold(regularizer) or prox_graph.has_jacobian(regularizer, x)):
            return FISTA(restart=True).method(loss, regularizer, x)

        may_factorise, hessian = self.second_order == "newton", loss.hessian_at(loss.predictor(x))
        gram = quadratic.shared_gram(loss, hessian, x)
        first_phase = may_factorise and admm.for_problem(loss, regularizer, hessian, x)
        first_phase = first_phase or inertial.for_problem(loss, regularizer, gram, x)
        size = may_factorise * preconditioners.capacity(hessian, regularizer, x)
        composite = composite_of(regularizer, x)
        # Such a penalty has jumps of all sizes down to 0, so its manifold may never stand still.
        is_restless = composite is not None and composite.D.sizes is not None
        always_fits = size == _tree.real_size(x)
        can_settle = (always_fits or not may_factorise) and first_phase.suits_newton(x)
        has_newton = can_settle or not is_restless
        traits = has_newton, may_factorise, is_restless, size, always_fits
        general = TwoPhases(first_phase, gram, *traits)
        on_cpu = may_factorise and direct.for_problem(loss, regularizer, hessian, general, x)
        return on_cpu or general
