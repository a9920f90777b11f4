"""An `Analysis` in plain words."""

import math
import textwrap
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxfb.analysis.report import Analysis

_LABEL_WIDTH = 12


def describe(analysis: "Analysis") -> str:
    if not analysis.is_solution:
        return (
            f"x is not a solution: its residual is {analysis.residual:.1e}, or an argument of the "
            "problem is out of range. Nothing is certified, and no rate is predicted."
        )
    if math.isnan(analysis.gamma):
        return "An argument of the solver is out of range, so no rate is predicted."
    rows = {
        "Manifold": _dimension(analysis),
        "(ND)": _nondegeneracy(analysis),
        "(RI)": _injectivity(analysis),
        "Solution": _uniqueness(analysis),
        "Solver": _solver(analysis),
        "Rate": _rate(analysis),
        "Method": _method(analysis),
    }
    return "\n".join(
        textwrap.fill(
            text, 96, initial_indent=label.ljust(_LABEL_WIDTH), subsequent_indent=" " * _LABEL_WIDTH
        )
        for label, text in rows.items()
    )


def _dimension(analysis: "Analysis") -> str:
    if analysis.dimension_is_bound:
        return f"Dimension at most {analysis.dimension}: it is too costly to count."
    return f"Dimension {analysis.dimension}."


def _nondegeneracy(analysis: "Analysis") -> str:
    margin = analysis.nondegeneracy
    if math.isinf(margin):
        return "Holds, since R is smooth at x."
    if margin > 0:
        size = f"at least {margin:.3g}" if analysis.margin_is_bound else f"{margin:.3g}"
        return f"Holds, with margin {size}: a convergent run reaches the manifold and stays on it."
    if analysis.margin_is_bound:
        return (
            "Undecided: only a lower bound on the margin is known, and it is 0. The rate applies "
            "to a run that settles on this manifold."
        )
    return (
        "Fails: the margin is 0, to the accuracy of x. The least change of the data can change the "
        "structure, and a run may never settle on this manifold. The rate applies only if it does."
    )


def _injectivity(analysis: "Analysis") -> str:
    if analysis.dimension == 0:
        return "Holds, since the manifold is a single point."
    if analysis.injectivity > 0:
        return f"Holds, with α = {analysis.injectivity:.3g}."
    if analysis.is_isolated:
        return "Fails: F is flat along a tangent direction. The curvature of R makes up for it."
    return "Fails: F + R is flat along a tangent direction, to second order."


def _uniqueness(analysis: "Analysis") -> str:
    if analysis.is_unique:
        return "Unique, and its structure survives small changes of the data."
    if not analysis.is_isolated:
        return "May not be unique: where a run ends can depend on where it starts."
    return "Not certified to be unique."


def _solver(analysis: "Analysis") -> str:
    # Adding 0.0 turns a −0.0 left by rounding into 0.0.
    low, high = (round(float(eta), 9) + 0.0 for eta in (analysis.eta_min, analysis.eta_max))
    text = f"a = {analysis.a:.4g}, b = {analysis.b:.4g}, γ = {analysis.gamma:.4g}"
    text += f"; η lies in [{low:.6g}, {high:.9g}]." if analysis.dimension else "."
    if analysis.beta_is_local:
        text += (
            " The loss has no `lipschitz`, so solvers backtrack; this γ is fixed, and relative to "
            "the largest curvature at x."
        )
    return text


def _rate(analysis: "Analysis") -> str:
    rate = float(analysis.rate)
    if rate > 1:
        return f"{rate:.6g} per step: these parameters diverge from x. Lower the step or b."
    if rate == 1:
        return "1: no linear rate can be promised, and convergence may be slower than any."
    if rate == 0:
        text = "0: a run lands on the solution once it has reached the manifold."
    else:
        digits = max(6, 3 - math.floor(math.log10(1 - rate)))
        text = f"{rate:.{digits}g} per step, or {-1 / math.log10(rate):,.1f} steps per digit."
    if math.isfinite(analysis.period):
        text += f" The error oscillates with period {analysis.period:.1f}."
    if not analysis.is_isolated:
        text += " This is Theorem 4.15's rate, towards the solution that the run ends at."
    return text


def _method(analysis: "Analysis") -> str:
    text = "Matrix-free (Krylov methods)." if analysis.is_matrix_free else "Dense matrices."
    if not analysis.converged:
        text += " The eigenvalues did not converge: α may be smaller, and the rate slower."
    return text
