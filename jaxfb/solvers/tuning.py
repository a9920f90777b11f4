"""The numbers that decide how fast a solve is. None of them decides whether it has succeeded.

Those that do are in `termination.py`. The manual's page on the algorithm shows where each acts.
"""

# Sizes

# Up to this many features, a step on all of them costs little more than one on a working set.
MAX_WHOLE = 512
# The features to make room for, per sample. A polyhedral solution needs at most one, and the rest
# is for the iterates on their way. A group or an elastic net can need more.
ROOM_IF_POLYHEDRAL, ROOM_IF_CURVED = 1.75, 4
# A Gram matrix replaces A up to this many features per sample, where their products cost about the
# same. Small ones always do, since one product is then quicker than two, and huge ones never.
GRAM_RATIO, SMALL_GRAM, MAX_GRAM = 1.5, 352, 2048
# Up to this dimension, Newton steps are so cheap that it pays to drop wrong features one by one.
CHEAP_DIMENSION = 344
# The active-set method takes the place of inertial steps if at most this many features can be free.
MAX_ACTIVE_SET = 352
# Up to this dimension the Newton system is factorised. Above it, conjugate gradient solves it.
MAX_FACTORISED = 1024
# The same for a sparse A, where each column of the system costs a step of conjugate gradient.
MAX_SPARSE_FACTORISED = 128
# It is also solved so if a basis of the tangent space would have more entries than this.
MAX_BASIS = 2**19
# With more real unknowns, a curved penalty on differences or coefficients gets no Newton steps.
MAX_CURVED_COMPOSITE = 1024
# A buffer is cleared whole, however little of it is used. Past this many bytes that cost shows,
# and a buffer that is smaller by the ratio is compiled too.
MAX_BUFFER, BUCKET_RATIO = 2**22, 4

# Batches

# How many members a CPU advances together. More of them share a matrix product, but iterative steps
# make all wait for the slowest. The last is for members of more than `MAX_WHOLE` unknowns.
DIRECT_MEMBERS, ITERATIVE_MEMBERS, LARGE_MEMBERS = 64, 32, 8
# They are halved, down to that last number, until their own arrays have at most this many entries,
# and so stay in the cache.
CACHED_ENTRIES = 2**20
# An accelerator advances members together up to this many unknowns, and this many entries of their
# Newton systems, in all. The second also bounds the systems of a derivative, on any device.
ACCELERATOR_UNKNOWNS, ACCELERATOR_ENTRIES = 2**21, 2**26

# Continuation

# While λ is above this fraction of λ_max, steps make quick progress, and nothing is solved in full.
EASY_FRACTION = 1e-3
# Down to there, each outer iteration takes the factor to this share of the largest KKT violation,
# and at most to the second share of what it was. From there it falls by the ratio at each solve.
VIOLATION_SHARE, MAX_FACTOR_SHARE, SOLVED_RATIO = 0.25, 0.7, 10.0
# Without a working set to complete, such an early iteration takes at most this many steps. All of
# them together take at most one in this many of `max_steps`.
EARLY_STEPS, EARLY_BUDGET_RATIO = 8, 3
# With fewer steps to spend than this, none go to solving another problem in full.
MIN_CONTINUATION_STEPS = 1000

# Working sets

# A smaller working set would save no time.
MIN_WORKING_SET = 128
# It makes room for half of the violators, but grows by at least and at most these factors.
MIN_GROWTH, MAX_GROWTH = 1.3, 3.0
# It is unlikely to be the last if there is a violator for every this many features in use.
PROVISIONAL_RATIO = 3
# On ill-conditioned problems a Newton step removes about one feature, so only this many enter at
# each outer iteration, and one more for every this many in use.
FEW = 8
# It overflows once less than this share is free. Well before, Newton steps start to make room.
MIN_FREE, CROWDED = 1 / 16, 3 / 4
# The least f″ that a feature's step size assumes, since f″ may vanish where it is measured.
MIN_CURVATURE = 1e-3

# A screened path keeps a working set, of this many features per sample, for this many λ.
PATH_ROOM, PATH_SEGMENT = 4, 8
# It gives up on a λ after this many working sets.
MAX_PATH_RETRIES = 16

# Inertial steps

# An iterative prox may be off by this fraction of the last step's length (Schmidt, Le Roux and
# Bach, 2011). After a Newton step, which gains far more, by the second fraction.
PROX_ACCURACY, PROX_ACCURACY_AFTER_NEWTON = 0.2, 0.002
# The first β once every column is scaled to norm 1, which puts 1/Lipschitz a little below 1.
SCALED_BETA = 0.5
# Checking a step costs more than taking it. On a quadratic, a step that is too long still shows a
# few steps later, so only every this many are checked.
CHECK_INTERVAL = 4
# `Backtracking`'s shrink and grow, and the curvature ratio up to which steps are kept. A quadratic
# forgives a few steps that are somewhat too long; nothing else is known to.
QUADRATIC_BACKTRACKING, GENERAL_BACKTRACKING = (0.95, 1.2, 2.5), (0.7, 1.05, 1.0)
# The steps end once the manifold has stood still for this many, and one more for every this many
# that were taken.
PATIENCE = 8
# They also end once the gradient mapping has fallen by the first factor, which is all that single
# precision resolves from one start; or by the second, on a problem that will be replaced.
REDUCTION, LOOSE_REDUCTION = 1e-4, 0.015
# However cheap a Newton step is, an outer iteration may take this many inertial ones.
MIN_STEP_LIMIT = 100
# The steps that an accelerator takes between two waits for the host.
ACCELERATOR_STEPS = 48

# ADMM

# The over-relaxation, which must be below 2; and the weight of the bounds beside that of Dx.
RELAXATION, BOUND_WEIGHT = 1.8, 0.3
# ρ tends to this many times the dual change over the primal one. It is set after this many steps,
# or after one in this many of those so far.
DUAL_BALANCE, MIN_BALANCED_STEPS, BALANCE_RATIO = 1.7, 5, 4
# In every other outer iteration, ρ stays below this many times its first value.
RHO_LIMIT = 20
# Steps are planned for an error that falls as this power of their number, from 1 at the second
# number. Later outer iterations add a share of the steps so far, within this range.
ADMM_ORDER, ADMM_START, ADMM_GROWTH = 4, 5.0, (0.3, 2)

# Proximal Newton steps

# Armijo's constant: the share of the slope that a step must gain.
SUFFICIENT_DECREASE = 0.01
# After the whole step, the line search halves from at most this multiple of a step that is safe.
MAX_SHORTENED = 8
# With at least this many entries in A, a Gram matrix costs several steps. It is then kept for as
# long as each step promises less than the ratio times what the last did.
MIN_CHORD_ENTRIES, CHORD_RATIO = 2**17, 0.25

# Basis pursuit

# From one round to the next, λ changes by at most this factor. There are at most this many rounds.
PURSUIT_RATIO, MAX_PURSUIT_ROUNDS = 30.0, 40
# A step towards λ = 0 goes further by this share, to stop at 0 all that vanishes there.
OVERSHOOT = 0.25
# The steps that restore the constraint, and the budget of conjugate gradient for each.
MAX_RESTORING_STEPS, MAX_RESTORING_CG_STEPS = 10, 300

# First-order solvers

# The point is assessed at least every this many steps, or after one in this many of those so far;
# and sooner if the gradient mapping has fallen enough, which is at least by the factor.
MIN_UNASSESSED, UNASSESSED_RATIO, MIN_FALL = 20, 4, 0.9

# Switching

# A Newton step costs about this many inertial steps, and one more per dimension up to the limit.
NEWTON_COST, MAX_COSTED_DIMENSION = 20, 500
# One part in this many of that cost is spent on making sure that the manifold stands still.
WAITING_RATIO = 12
# In units of that cost: the inertial steps of one outer iteration, and those after which Newton's
# method is tried although the manifold still moves.
STEP_LIMIT, OVERDUE = 2, 4
# These waits double each time that Newton's method does not pay, up to this factor; on an
# ill-conditioned problem, where inertial steps do no better, only up to the second.
MAX_BACKOFF, MAX_ILL_CONDITIONED_BACKOFF = 16, 2
# Past this factor, a curved penalty on differences or coefficients settles for `tol` alone.
MAX_CURVED_BACKOFF = 2
# A problem counts as ill-conditioned after this many Newton steps in a row, and one more for every
# this many dimensions.
LONG_RUN = 16
# Where inertial steps are lost in rounding, Newton's method stays for up to this many full steps.
MAX_FULL_STEPS = 8

# Newton steps

# A matrix-free solve stops at this relative residual or the root of the fixed-point residual, which
# keeps convergence superlinear (Dembo, Eisenstat and Steihaug, 1982), or after this many steps.
MAX_FORCING, MAX_CG_STEPS = 0.01, 100
# Refining a direction ends once it changes by less than this share, or after this many steps.
REFINED_ENOUGH, MAX_REFINEMENTS = 0.01, 8
# On a curved manifold, ∇F is refined too once its rounding error is this share of it.
MAX_GRADIENT_NOISE = 1e-3
# The line search divides a step that crosses the boundary by this, and by more while it is longer
# than the square of this times the step to the boundary. From there it halves it this many times.
CROSSING_RATIO, MAX_HALVINGS = 3, 20
# On a curved manifold, each step length gets up to this many second-order corrections.
MAX_CORRECTIONS = 2
# The step lengths that an accelerator tries on a flat manifold between two waits for the host.
ACCELERATOR_TRIALS = 4
