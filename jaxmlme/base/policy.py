"""Every switch that changes a statistical answer. None depends on the observed frequencies.

Unless its comment says more, a wrong value widens an interval or loses a verdict, and the level
still holds. benchmarks/widths measures that cost, and benchmarks/coverage checks the level.
The test of fit and the damping of resamples also depend on `speed.QUICK_FLOPS`.
"""

# The test of fit.
MISFIT = 1e-3  # the p-value below which the counts are said not to fit
WEAK_TEST_DIM = 64  # from here, only data with hardly a degree of freedom are quick to test

# Shares of a claim's risk.
NUISANCE_RISK = 0.2  # for the error of a background, and again for that of a calibration
RECORD_CALIBRATION_RISK = 0.4  # on many qubits, that error is larger than the error of the shots
# Plain bets and those that allow for a tolerance are both tried. One kind gets this share, which
# widens the other's intervals by one part in 100,000.
SPARE_RISK = 1e-4
LEEWAY_LEADS = 1.0  # ε√N, from which the bets at a stated tolerance get the larger share
# This decides a public claim: at 95%, the rest covers stated errors up to a tenth too small.
GAUSSIAN_RISK = 0.6

# This decides a public claim, and is a heuristic. A verdict is fragile if it is undone by an
# apparatus error below this size, or below this many times the least one that fits the counts.
FRAGILE_BELOW, FRAGILE_FACTOR = 0.005, 3.0

# Direct bounds, for an observable in the measured span.
DIRECT_BOUND_FLOPS = 2e10  # the most that finding its coefficients may cost
DIRECT_BOUND_DIM = 4  # up to here, bets would gain nothing over a direct bound
FEW_OUTCOMES = 8  # a lone setting with no more outcomes and levels than this gets a direct bound

# Means of Pauli strings are bounded with no state: from the first size on if all that are asked
# were measured, and from the second always.
STATELESS_QUBITS = (9, 11)

# Bets. The first chunk of the shots does not bet; it may be small if many settings pool theirs.
CHUNKS, EARLY_CHUNKS = (0.1, 0.15, 0.25, 0.5), (0.03, 0.12, 0.3, 0.55)
NEWTON_BETS_DIM = 4  # up to here, bets come from Newton steps, which are sure at any count
DENOISING_DIM = 32  # beyond here, a fit to one chunk would mostly follow its noise
FULL_RANK_DIM, RIVAL_RANK = 64, 32  # beyond that dimension, predictions have at most this rank
FINE_SEARCH_DIM = 64  # up to here an eigenvalue is cheap, so more stakes and weights are tried
WITNESS_SEARCH_DIM = 32  # up to here, all decomposable witnesses are searched

# Error bars.
RESAMPLES, FEW_RESAMPLES = 200, 20  # the command's error bars are then right to 5%, and to 16%
MANY_VALUES = 400  # from here a fit takes a good part of a second, so there are few resamples
LINEAR_SCATTER = 0.15  # of a term of H; up to here, a linear response gives it to a few per cent
LOW_RANK_DOUBT_DIM = 16  # from here, a fit of low rank understates the scatter of its entropy
PURE_RESAMPLES = 0.1  # the share of pure resamples from which a smaller fit's errors are in doubt
DAMPING = 500.0  # a change that one setting sees in full is damped by one part in this many
MOST_DAMPED_SHOTS = 40 * DAMPING  # in a setting; more resolve eigenvalues that damping would hide

SUMMARY_DIM = 16  # up to here, the command's summary has a verdict and intervals on all figures


def splits_for(dim: int) -> int:
    """The number of random splits of the shots. Large problems average over outcomes instead."""
    for largest, splits in ((8, 8), (16, 4), (64, 2)):
        if dim <= largest:
            return splits
    return 1
