"""Where `Hybrid` does without the exact structure, because Newton's method would cost too much.

A curved `Composite`, such as isotropic total variation, has jumps of all sizes down to 0. So its
manifold may never stand still, and its Newton system is nearly singular.
"""

from typing import Literal

import numpy as np
from jaxtyping import PyTree

from jaxfb import _tree
from jaxfb._types import Flag
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.regularizers.base import AbstractRegularizer
from jaxfb.regularizers.composite import composite_of
from jaxfb.solvers import tuning
from jaxfb.solvers.base import Limits, Progress


def has_second_phase(regularizer: AbstractRegularizer, progress: Progress) -> bool:
    """Not for a curved `Composite` on a large image; nor in single precision, if there is ADMM.

    Rounding then hides many jumps, and ADMM does better alone.
    """
    x = progress.manifold.point
    if not _is_curved_composite(regularizer, x):
        return True
    is_single_admm = progress.has_duals is not None and _tree.eps(x) > np.finfo(float).eps
    return _tree.real_size(x) <= tuning.MAX_CURVED_COMPOSITE and not is_single_admm


def gives_up_structure(
    regularizer: AbstractRegularizer, progress: Progress
) -> Flag | Literal[False]:
    """Whether Newton's method has failed too often on a curved `Composite` to be tried again."""
    if not _is_curved_composite(regularizer, progress.manifold.point):
        return False
    return progress.state.cycle.backoff > tuning.MAX_CURVED_BACKOFF


def is_worth_polishing(manifold: AbstractManifold, limits: Limits) -> Flag:
    """A Newton step on a large manifold can cost more than all the steps that a `tol` took."""
    return limits.is_default | (manifold.dimension <= tuning.MAX_FACTORISED)


def _is_curved_composite(regularizer: AbstractRegularizer, x: PyTree) -> bool:
    composite = composite_of(regularizer, x)
    return composite is not None and composite.D.sizes is not None
