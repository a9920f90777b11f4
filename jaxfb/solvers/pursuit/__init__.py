"""min R(x) subject to ‖Ax − y‖ ≤ σ, through the solutions x(λ) of ½‖Ax − y‖² + λR(x)."""
