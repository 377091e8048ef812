"""The sizes at which estimation refuses a model or changes its route. None changes the model."""

# Limits: past these a model is refused, since its matrices would not fit in an ordinary memory.
MOST_SERIES = 50
MOST_NUMBERS = 250_000_000  # in a forecast's paths, or in its covariances
MOST_PARAMETERS = 8000  # One Hessian is then 0.5 GB.
LARGEST_STATE = 2000  # series times lags; the likelihood costs its cube
MOST_FACTOR_SERIES = 500
LARGEST_FACTOR_STATE = 400  # the factors' lags, and the values that aggregates sum
FACTOR_FILTER_NUMBERS = 2**25  # rows times the squared state; a pass holds a dozen such arrays

# Kernels: the same numbers by another route. A library call splits a compiled loop.
LARGEST_FUSED_PRODUCT = 1024  # multiplications that cost less than such a call
LARGEST_LOOPED_CHOLESKY = 12  # rows, likewise
LARGEST_SWEPT = 256  # rows of the information that sweeps invert, likewise
LONGEST_UNROLLED = 8  # lags; more terms compile slowly, and get a loop
MOST_SEPARATE_OUTPUTS = 4  # series; more are faster as one matrix product
BLOCK_CELLS = 36  # in a step of the NumPy filter; with fewer, Python takes most of the time
LARGEST_IN_LANES = 8  # rows of a state; larger matrices fill the vectors by themselves
LONGEST_DOUBLED = 4  # blocks of H'H; past that, the Xi recursion is faster

# Layouts and shared programs: the same likelihood, at the least cost to run or to compile.
MOST_INDICATOR_CELLS = 2e7  # with a column for each gap; the filter needs less memory
LONG_SERIES = 5000  # rows, from which a summary of the data repays its making
MOST_SHARING_SERIES = 4  # With more, the padding of a general program is too slow.
FEW_ROWS_TO_SEARCH = 512  # So short an AR is as quick in the general ARMA program.
FEW_ROWS_TO_FILTER = 5000  # One pass over these does not repay an optimised program.
FEW_MEMBERS_TO_FILTER = 8  # With so few rows, and no more members than this, it repays none.
LARGEST_UNCOMPILED = 128  # rows of a state; the NumPy filter costs their cube
MOST_FOR_EXACT_SLOPES = 1e8  # directions times rows times the squared state, in `estimation_error`
MOST_DIFFERENCED = 100  # parameters, for a Hessian from differences of the search's own gradient

# The search: these change its path, but neither the model nor the likelihood.
MOST_ROWS_FOR_STARTS = 20_000  # More would not improve a starting point.
DEAR_SIZE = 400  # parameters. Inverting more makes a round of `shrink` dear, so it settles sooner.
MOST_FOR_A_FACTOR_HESSIAN = 150  # parameters. With more, only the leading directions are measured.

# Memory: work on more numbers than these is done in pieces.
SEARCH_NUMBERS = 2**24  # in the inverse Hessians of the starts that run together
CHUNK_NUMBERS = 2**21  # in the Hessians of a chunk of `fit_many`
DIFFUSE_NUMBERS = 2**22  # in the regressions on diffuse states, one for each row
QR_ROWS = 20_000  # of lagged data
# In the directions of one pass for a Hessian. A filter's small products need more to run at speed.
HESSIAN_NUMBERS, FILTER_HESSIAN_NUMBERS = 2**18, 2**22


def too_many_paths(count: int, steps: int) -> ValueError:
    """Return the error for paths that would not fit in memory."""
    return ValueError(
        f"{count} paths of {steps} steps need more than {MOST_NUMBERS} numbers: "
        "draw fewer at a time, with different seeds"
    )
