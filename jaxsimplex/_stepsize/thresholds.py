"""Every number that tunes the check and the search. Each is a ratio of like units."""

# Errors, as shares of a derivative.
LIMIT = 1e-2
"""An entry that may be off by more than this gets a warning."""
DOUBTED = 2e-2
"""Where no search can follow, an error must reach this, since its estimate is on the safe side."""
NEGLIGIBLE = 1e-3
"""An error below this does not count towards the limit."""
ROUGHLY = 3e-2
"""What a small column must reach after a warm start, while LIMIT holds for the whole."""
EACH = 2e-3
"""What every entry of a box's derivative must reach, to pass the check and to end the search."""
WHOLE = {1: 1e-6, 2: 1e-5}
"""Likewise beside the largest entry of its output: for first, and for second derivatives."""
SLACK = 30.0
"""How far above the best that its precision allows a derivative may be, if that is above WHOLE."""
MANY = 20
"""Among k entries of a traced derivative, none counts as less than √k / MANY of the largest."""
HOPELESS = 0.1
"""A calibration that promises no better is not ok."""

# What a vanishing derivative is measured against.
STATIONARY = 3.0
"""A slope counts as at least so many times curvature × radius."""
STATIONARY_LIMIT = 3e-2
"""A box's slope passes if its error is below this share of that."""
STRAIGHT = 3e-2
"""A second derivative counts as at least this share of the slope over the size of x."""

# Distances, as shares of the size of x.
FAR = {1: 2e-3, 2: 1e-3}
"""The farther check point: of first, and of second derivatives."""
TREND = 3e-2
"""The pair of points that shows the trend of a function which may jump."""
WIDE = 1e-2
"""The first line on which noise is measured."""
COARSE = 0.1
"""Where to look when nothing has changed nearer by."""
REACH = 0.25
"""The widest radius of a search. Its probes go twice as far."""
AT_X = 1e-9
"""What happens nearer than this happens at x."""

# Signal to noise, in standard deviations σ.
MARGIN = 2.0
"""An error is stated as so many times its typical size."""
VISIBLE = 3.0
"""A difference above 3σ stands out from the noise."""
CLEAR = 10.0
"""A term that is 10 times another dominates it."""
LOUD = 30.0
"""A difference above 30σ is signal, even if σ was estimated badly."""
BEYOND_NOISE = 900.0
"""Higher terms above 900σ are the function's own, and cannot be put down to noise at all."""
SETTLED = 2700.0
"""A second difference below 2,700σ was taken at about the best radius, and so is no kink."""
TREAD = 810_000.0
"""A flat stretch is a tread of a staircase if it ends in a step of so many σ."""
SOME = 1 / 6
"""More outputs than this share do not agree by chance."""

# The polynomial.
CUBIC = 1e-2
"""The share of the quadratic term that a falling cubic term may add to the check's miss."""
FALL = 7.0
"""Terms fall if each is so many times the next but one. A kink gives 6.9 at any radius."""
GROWTH = 20.0
"""Without kinks, the cubic term is taken as at most this times (quadratic term)² / linear term."""
MOST_GAIN = 5.0
"""The most by which a miss is put down to noise that the check points magnify."""

# The search, as factors on a radius.
CLOSE = 2.0
"""Radii within this factor are as good as each other."""
LEAST_STRIDE = 4.0
"""The least change that is worth another probe."""
STRIDE = 30.0
"""The largest change from one probe to the next, where the last one showed something."""
LEAP = 900.0
"""Likewise where it showed nothing, or was far too wide."""
ROUNDS = 7
"""The most probes along one coordinate."""

# The pilot of a traced function in float32.
PILOT_INPUTS = 16
"""With fewer inputs, the pilot costs as much as the searches that it saves."""
PILOT_PAIRS = 6
"""Its pairs of points."""
PILOT_SIGNAL = 2000.0
"""The change of value, in σ, that a typical slope needs over the radius to pass the check."""

# Richardson's table, for rtol.
TABLE_START = 0.04
"""Its first radius without noise, as a share of the length over which the function varies."""
TABLE_ROUNDS = 8
"""The most pairs of points along one coordinate."""
