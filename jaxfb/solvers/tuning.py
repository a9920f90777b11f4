"""The numbers that decide how fast a solve is. None of them decides whether it has succeeded."""

# Up to this many features, a step on all of them costs little more than one on a working set.
MAX_WHOLE = 512
# Up to this dimension, it pays to add or drop features one at a time.
CHEAP_DIMENSION = 352
# Up to this dimension the tangent system is factorised, and `Hybrid` insists on the structure.
MAX_FACTORISED = 1024
# It is not factorised if a basis of the tangent space would have more entries than this.
MAX_BASIS = 2**19
# The features to make room for, per sample. A polyhedral solution needs at most one, and the rest
# is for the iterates on their way. A group or an elastic net can need more.
ROOM_IF_POLYHEDRAL, ROOM_IF_CURVED = 1.75, 4
# A Gram matrix replaces A up to this many features per sample, where their products cost the same.
GRAM_RATIO = 1.5
# A buffer is cleared whole, so past this many bytes one of a quarter of the size is compiled too.
MAX_BUFFER = 2**22
# A smaller working set would save no time. A larger one grows by at most the factor.
MIN_WORKING_SET, MAX_GROWTH = 128, 3

# How many members of a batch a CPU advances together, unless their own arrays would have more than
# this many entries and leave the cache.
CPU_MEMBERS, CACHED_ENTRIES = 64, 2**20
# An accelerator advances members together up to this many unknowns, and this many entries of their
# tangent systems, in all. The second also bounds the systems of a derivative, on any device.
ACCELERATOR_UNKNOWNS, ACCELERATOR_ENTRIES = 2**21, 2**26
# The inertial steps that an accelerator takes between two waits for the host.
ACCELERATOR_STEPS = 48

# Continuation takes its factor to this share of the largest KKT violation.
CONTINUATION = 0.25
# Above this fraction of λ_max, a first phase makes quick progress by itself.
EASY_FRACTION = 1e-3

# An iterative prox may be off by this fraction of the last step's length (Schmidt, Le Roux and
# Bach, 2011).
PROX_ACCURACY = 0.2
# Checking an inertial step costs more than taking it. On a quadratic, a step that is too long
# still shows a few steps later, so only every this many are checked.
CHECK_INTERVAL = 4
# Inertial steps end once the manifold has stood still for this many.
PATIENCE = 8
# They also end once the gradient mapping has fallen by the first factor, which is all that single
# precision resolves from one start; or by the second, on a problem that will be replaced.
REDUCTION, LOOSE_REDUCTION = 1e-4, 0.015
# A Newton step costs about this many inertial steps, and one more for each dimension.
NEWTON_COST = 20

# The budget of conjugate gradient for a Newton step, with a factorisation and without one.
REFINEMENTS, CG_STEPS = 16, 100
# An inexact Newton step cuts its residual to this share (Dembo, Eisenstat and Steihaug, 1982).
FORCING = 0.01
# The step lengths that a line search tries.
TRIALS = 24

# ADMM's over-relaxation, which must be below 2; and the weight of the bounds beside that of Dx.
RELAXATION, BOUND_WEIGHT = 1.8, 0.3
# Its ρ tends to this many times the dual change over the primal one. In every other round, ρ stays
# below the second number times its first value.
DUAL_BALANCE, RHO_LIMIT = 1.7, 20
# The least number of its steps between two changes of ρ.
BALANCED_STEPS = 5

# From one round of basis pursuit to the next, λ changes by at most this factor.
PURSUIT_RATIO = 30.0
