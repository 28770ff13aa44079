"""The numbers that steer a fit, each with its reason.

Left where they are used: solver tolerances, guards against round-off, and thresholds of warnings.
"""

# What the forward model assumes
FORCE_TOLERANCE = 1e-3  # of a reading: tight, since readings are taken as exact
ENCLOSED_LAM_OVER_MU = 1e4  # as good as incompressible, yet noisy sides can be met
# Where a component is not measured, nothing else keeps a side from bearing any traction at all.
UNMEASURED_TRACTION = 0.9  # it is expected to stay below this share of the stress
GATHERED = 9.0  # faces, on which the whole force of a large contact may act

# Noise
GRID_ERROR = 0.01  # of strain × cell size: a grid cannot follow an edge within a cell
RIM_ERROR = 0.1  # likewise, within two cells of empty space
SURPRISING = 3.0  # deviations, beyond which a value loses weight
ROUGH = 2.0  # times the usual scatter, beyond which neighbours have a variance of their own
AT_EDGES = 3.0  # times its usual error, the grid's is no sign of a wild value
WIDEST = 25.0  # points over which noise can be shared, and the most that sharing can raise it by
SUBSET = 10.0  # points, the widest that is inferred from the noise
# The kinds of the model's error: the slopes of its spectrum, and the wavenumbers below which that
# is level. A steep one must level off early, or it would blame the longest modes, which the fit
# absorbs and so cannot check, for far more than the others show.
PLAIN_ERROR = (2.0, 2.0), (1e-3, 0.5)
ROUGH_ERROR = (2.0, 3.0), (1e-3, 0.5)
SMOOTH_ERROR = (3.0, 8.0), (0.1, 0.5)
EVIDENCE = 10.0  # the log-likelihood that an optional hyperparameter must gain to be believed

# Prior
VAGUE = 10.0  # how far an unknown that nothing determines may stray from its start
EDGE_WEIGHT = 2.3  # at which a feature is just visible at the size of one cell
ROUNDING = 3e-3  # total variation is quadratic below this step between neighbours,
EDGE = 0.1  # and logarithmic above this one, so that a true edge keeps its height
SMOOTH_STEP = 0.4  # "smooth" charges for a step of this size what total variation does
LEAST_SPREAD = 0.02  # no field is believed to be more uniform than this
LEAST_LENGTH = 4.0  # cells; what changes within less is left to the edges
ORDERS = (4.0, 15.0)  # of the gradual part's smoothness
# The logarithm of a gradual part's squared slope varies over the body by 0.3 to 0.6 in Gaussian
# textures. Beyond this it is a bump on a background, whose slope is this share of the usual one.
UNEVEN, FLAT = 0.9, 0.1
TILT = 0.05  # any specimen may have one; without a spare component, errors would make it
# A slice's drift may be as large and as long, in shares of the grid, as the decay under a probe.
DRIFT = (0.5, 0.3)
HIDDEN = 0.15  # so a true gradual change stays hidden; the error bars allow for one of this size
# A slice may lose 35 % of a lesion's true difference from its background: by Eshelby, a ball's is a
# quarter larger than that of a rod which deforms alike, and the drift takes about as much of one
# with a gradual rim. This is that loss as a share of what is left.
CONTRAST = 0.35 / (1 - 0.35)

# The search
CUTOFFS = (2.0, 0.5)  # radians per point, below which the first steps match strain
SETTLED = 0.3  # a gain as a share of the cost, or a change of the hyperparameters' logarithms
LONGEST_STAGE = 6  # steps
# If the errors at this wavenumber turn out so many times larger than a step took them to be, that
# step has put them into the fields, which then say nothing of their gradual parts. Any estimate of
# the model's error may be too low by as much.
LONG_MODE, RISE = 0.15, 4.0
CONVERGED = 2e-3  # the gain on offer per unknown: a move of 0.06 standard deviations
LONGEST_STEP = 2.0  # in a parameter's coordinate
# Small fits wait mostly for the compiler. So they get twice the probes and iterations below, which
# makes their answers depend less on the seed. In 3D a cell costs as much as 8.
SMALL = 133**2  # cells times experiments
PROBES = 4  # random draws, from which the preconditioner is learnt
SEED = 0  # of those, so that a fit can be repeated
LOOSE = 0.1  # under a gradual part of this spread, steps solve the smoothest patterns exactly
# Conjugate gradients take at least and at most so many iterations, and end when one gains less
# than this share of the mean (Nash's rule).
ITERATIONS = (7, 25)
PATIENCE = 0.1
REFIT_ITERATIONS = 6  # for a fit to a residual, whose visible part converges first
EXACT = 5  # times that effort for a few constants
# Round-off spoils conjugacy. With so few unknowns it is cheap to keep it, and to solve exactly.
FEW = 2000

# Waves
GAP = 0.01  # the weight of a value that is filled in; one that would have less is left out
# Where ux or uy is lacking: the variance of the divergence per cell, and beyond the data.
DIVERGENCE = (0.1, 1e4)
SLANT = 0.12  # no slice can rule out waves that cross it at 30°, which are two such deviations
GROSS = 0.15  # of the inertia: a uniform body misses about 0.03 for inclusions, more for errors
DISPERSION = 0.0125  # times (wave number × spacing)²: what its correction leaves of the grid's

# Gradient descent
ROUND = 40  # steps of the optimiser between two looks at the noise and the prior
DISTANCE = 0.6  # from the minimum, per variable: what usual learning rates soon cover

# Error bars
PATTERNS = 64  # the smoothest ones of a field, whose variance is found exactly
DRAW_ITERATIONS = 15  # for each of the draws that give the rest of the variance
POOLING = 1.5  # cells over which the draws' squares are averaged
UNDETERMINED = 0.3  # a standard deviation in a parameter's coordinate
UNSEEN = 0.05  # a gradual change of this size may lie in any pattern that the load hides
