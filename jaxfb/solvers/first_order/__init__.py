"""Algorithm 1, with its rules for the inertia and the step size."""
