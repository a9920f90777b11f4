"""The theory behind `analyze`, piece by piece.

| to | use |
| --- | --- |
| see the matrices of the linearised iteration | `linearize` |
| evaluate the closed forms | `roots`, `rate`, `period` |
| test parameters | `converges_locally`, `converges_globally` |
| choose them | `optimal_step`, `optimal_inertia`, `heavy_ball`; `locally_optimal` for a solver |
| measure a run | `observe`, `identification_bound` |
| ask whether a signal can be recovered | `recovery_certificate`, `sample_bound` |
"""

from jaxfb.analysis.formulas import (
    Tuning,
    converges_globally,
    converges_locally,
    heavy_ball,
    optimal_inertia,
    optimal_step,
    period,
    rate,
    roots,
)
from jaxfb.analysis.identification import Observation, identification_bound, observe
from jaxfb.analysis.linearization import Linearization, linearize
from jaxfb.analysis.recovery import RecoveryCertificate, recovery_certificate, sample_bound
from jaxfb.analysis.tuning import locally_optimal
from jaxfb.solvers.first_order.safeguarded import SafeguardedFB

__all__ = [
    "Linearization",
    "Observation",
    "RecoveryCertificate",
    "SafeguardedFB",
    "Tuning",
    "converges_globally",
    "converges_locally",
    "heavy_ball",
    "identification_bound",
    "linearize",
    "locally_optimal",
    "observe",
    "optimal_inertia",
    "optimal_step",
    "period",
    "rate",
    "recovery_certificate",
    "roots",
    "sample_bound",
]
