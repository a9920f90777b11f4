"""The inertial Forward–Backward update as an Optax gradient transformation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import PyTree

from jaxfb import _inputs, _jax, _tree
from jaxfb._types import Count, Scalar, ScalarLike
from jaxfb.regularizers.base import AbstractRegularizer
from jaxfb.regularizers.convert import RegularizerLike, check_part, map_parts
from jaxfb.solvers.first_order.inertia import InertiaLike, as_inertia

__all__ = ["inertial_fb", "iterate"]


class InertialFBState(NamedTuple):
    """Algorithm 1 after k steps, whose y_b is the parameters.

    Attributes:
        x: The iterate x_k.
        lead: y_a − y_b.
        memory: What the rules for a and b carry from step to step.
    """

    k: Count
    x: PyTree
    lead: PyTree
    memory: tuple[Scalar, Scalar]


def inertial_fb(
    learning_rate: ScalarLike | optax.Schedule,
    regularizer: RegularizerLike,
    a: InertiaLike = 0.0,
    b: InertiaLike | None = None,
) -> optax.GradientTransformation:
    """x_{k+1} = prox_{γ_k R}(x_k + a_k(x_k − x_{k−1}) − γ_k g_k), for gradients g_k of F.

    The parameters that it updates are y_k = x_k + b_k(x_k − x_{k−1}), where the next gradient is
    due. Read x_k, whose zeros are exact, with `iterate`. In an `optax.chain` it goes last, and its
    `update` needs `params`. As everywhere in Optax, conjugate `jax.grad` for complex parameters.

    Args:
        learning_rate: γ_k itself, not a multiple of 1/Lipschitz: a number or a schedule.
        regularizer: R, or its prox function; or a pytree prefix of the parameters with one of
            those at each leaf, and `None` where there is no penalty.
        a: A number in [0, 1], a function of k, or a rule such as `ChambolleDossal()`.
        b: The same; `None` means b = a.

    Example:
        >>> import jax.numpy as jnp, optax, jaxfb as fb
        >>> from jaxfb import optim
        >>> optimizer = optim.inertial_fb(0.5, {"weights": fb.L1(1.0), "bias": None}, a=0.5)
        >>> params = {"weights": jnp.array([3.0, 0.5]), "bias": jnp.array(0.5)}
        >>> gradients = params  # of ½‖params‖²
        >>> updates, state = optimizer.update(gradients, optimizer.init(params), params)
        >>> optim.iterate(state)["weights"].tolist()
        [1.0, 0.0]
        >>> optax.apply_updates(params, updates)["weights"].tolist()
        [0.0, -0.25]
    """
    if not callable(learning_rate):
        learning_rate = _inputs.scalar("learning_rate", learning_rate, _inputs.NON_NEGATIVE)
    for part in jax.tree.leaves(regularizer, is_leaf=callable):
        check_part(part)
    a_rule = as_inertia("a", a)
    b_rule = a_rule if b is None else as_inertia("b", b)

    def arrive(
        k: Count, x: PyTree, momentum: PyTree, last_move: Scalar, memory: tuple[Scalar, Scalar]
    ) -> tuple[PyTree, InertialFBState]:
        """y_b and the state at x = x_k, given x_k − x_{k−1} and its squared norm."""
        a_k, a_memory = a_rule(k, memory[0], last_move)
        b_k, b_memory = b_rule(k, memory[1], last_move)
        state = InertialFBState(k, x, _tree.scale(a_k - b_k, momentum), (a_memory, b_memory))
        return _tree.add_scaled(x, b_k, momentum), state

    def init(params: PyTree) -> InertialFBState:
        # A copy, so that a training step may donate both the parameters and the state.
        x = jax.tree.map(lambda leaf: jnp.array(leaf, jnp.result_type(leaf)), params)
        # Optax's helpers pass a tree with no leaves, to learn where the state holds parameters.
        dtype = jnp.finfo(_inputs.working_dtype(*(leaf.dtype for leaf in jax.tree.leaves(x)))).dtype
        memory = jnp.ones((), dtype), jnp.ones((), dtype)
        return arrive(jnp.int32(0), x, _tree.zeros_like(x), jnp.zeros((), dtype), memory)[1]

    def update(
        updates: PyTree, state: PyTree, params: PyTree | None = None
    ) -> tuple[PyTree, InertialFBState]:
        if params is None:
            raise ValueError("`params` is needed: call `update(gradients, state, params)`.")
        gamma: PyTree = learning_rate(state.k) if callable(learning_rate) else learning_rate
        forward = _tree.add_scaled(_tree.add(params, state.lead), -gamma, updates)
        x = jax.tree.map(
            lambda new, old: new.astype(old.dtype), _prox(regularizer, forward, gamma), state.x
        )
        k, momentum = jnp.asarray(optax.safe_increment(state.k)), _tree.sub(x, state.x)
        last_move = _tree.dot(momentum, momentum).astype(state.memory[0].dtype)
        y_b, state = arrive(k, x, momentum, last_move, state.memory)
        return _tree.sub(y_b, params), state

    return optax.GradientTransformation(init, update)


def iterate(state: optax.OptState) -> PyTree:
    """The iterate x_k, whose structure is exact: the parameters to evaluate and to save.

    Args:
        state: The state of `inertial_fb`, or of any chain or wrapper that holds exactly one.

    Example:
        >>> import jax.numpy as jnp, optax, jaxfb as fb
        >>> from jaxfb import optim
        >>> optimizer = optax.chain(optax.clip(1.0), optim.inertial_fb(0.1, fb.L1(1.0)))
        >>> optim.iterate(optimizer.init(jnp.ones(2))).tolist()
        [1.0, 1.0]
    """

    def is_ours(node: object) -> bool:
        return isinstance(node, InertialFBState)

    found = list(filter(is_ours, jax.tree.leaves(state, is_leaf=is_ours)))
    if len(found) != 1:
        raise ValueError(f"`state` must hold the state of one `inertial_fb`, not of {len(found)}.")
    return found[0].x


def _prox(regularizer: RegularizerLike, z: PyTree, gamma: ScalarLike) -> PyTree:
    def prox(part: AbstractRegularizer | None, subtree: PyTree) -> PyTree:
        return subtree if part is None else _jax.with_precision(part.prox)(subtree, gamma)

    return map_parts(prox, regularizer, z, "`params`")
