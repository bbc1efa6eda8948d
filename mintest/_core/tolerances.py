"""How near is equal, and how small is zero. Each is a share of the sizes at hand."""

# From rounding error alone.
ROUNDING = 1e-15  # one operation's, as in shares that sum to 1
CONVERGED = 1e-14  # the last term of a series; the least eigenvalue worth inverting
SUMMED = 1e-13  # a long sum's
RECOMPUTED = 1e-12  # between two routes to one number
RANK = 1e-11  # a smaller eigenvalue or singular value is zero
EXACT = 1e-10  # a smaller residual, or distance of a leverage from 1, is an exact fit
TIED = 1e-9  # statistics or p-values this close are equal
REDUNDANT = 1e-9  # with less of its variance left, a column repeats earlier ones
CANCELLED = 1e-8  # a smaller variance of a sum, or negative eigenvalue, is zero
VANISHED = 1e-18  # a variance this far below the usual one is rounding error, squared
FEW_DIGITS_LOST = 1e-4  # a difference this large, beside its terms, keeps ties tied
TINY = 1e-300  # absolute: the least p-value whose logarithm is taken
# From what came before our arithmetic.
SAME_INPUT = 1e-7  # numbers that were perhaps held in single precision
ITERATED = 1e-6  # what an iterative fit, or an ill-conditioned one, leaves
AS_PRINTED = 1e-3  # numbers that were perhaps copied from a table
