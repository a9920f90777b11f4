"""The default solver: inertial steps until the manifold is identified, then Newton steps on it."""

from jaxfb.solvers.hybrid.solver import Hybrid

__all__ = ["Hybrid"]
