"""A pickled estimator names the modules of its parts, so those that have moved keep old names."""

import importlib
import sys

_NEW_NAMES = {
    "manifolds.partition": "prox.partition",
    "solvers.inertia": "solvers.first_order.inertia",
    "solvers.inertial": "solvers.first_order.inertial",
    "solvers.safeguarded": "solvers.first_order.safeguarded",
    "solvers.step_size": "solvers.first_order.step_size",
}


def register() -> None:
    for old, new in _NEW_NAMES.items():
        sys.modules[f"jaxfb.{old}"] = importlib.import_module(f"jaxfb.{new}")
