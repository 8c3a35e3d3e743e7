"""Every switch that chooses between two ways to the same answer, with the benchmark that set it.

A wrong value here costs time or memory. Switches that change a statistical answer are in `policy`.
"""

# Products (benchmarks/race). Up to this inner size, XLA fuses a product that is written as a sum.
WRITTEN_OUT_PRODUCT = 4
# Up to this size, one real product is twice as fast as a complex one. Beyond, its copies cost more.
REAL_PRODUCT = 1024

# Operator maps (benchmarks/race, qubits and processes).
DENSE_PAULI_DIM = 4  # up to here, dense operators cost less than Hadamard transforms
TABULATED_PAULI_DIM = 64  # up to here, index tables are constants of the program
FAST_CHANNEL_DIM = 16  # from here, a channel's two factors are far cheaper than dense operators
# Rotating T beats forming TT† from this dimension on, while settings × columns < this times D.
KERNEL_ROTATES = (128, 16)
WORTH_KERNELS_DIM = 128  # from here, a user would notice that the native kernels are missing

# Linear systems over the measured span (benchmarks/scale and speed).
TALL_OUTCOMES = 48  # with fewer, a system is never turned into one over the D² directions
TINY_DIM, TINY_OUTCOMES = 4, 64  # a step then costs less than its calls, so a batch shares them
CHEAP_FLOPS = 5e5  # a Newton step then costs less than a branch around it
QUICK_FLOPS = 2e9  # about a tenth of a second; beyond it the factored method is 3 times faster
AFFORDABLE_FLOPS, AFFORDABLE_BYTES = 5e10, 2**31  # about a second

# The choice of method (benchmarks/race).
FACTORED_WINS_DIM = 16  # from here, the factored method beats the Gibbs path on fast maps
TRIAL_STEPS = 3000  # factored steps that cost about as much as one Gibbs solve

# Solvers across vector lanes (benchmarks/batches).
LANES_DIM = 8  # the kernels are compiled for each dimension up to this
LANES_OUTCOMES = 256  # beyond this, a lane's Newton matrix leaves the cache
ASCENT_STEPS = 2000  # of projected gradient; more show a curvature too faint for its accuracy
# Members that take a fallback together, if few need it and if many do. Each size is a program.
FEW_FALLBACKS, MANY_FALLBACKS = 16, 256

# The factored solver (benchmarks/qubits).
LONG_MEMORY_DIM = 64  # up to here, L-BFGS remembers twice as many steps
NARROW_START_DIM = 64  # from here, the factor starts with a few columns
STATIC_RANKS_DIM = 128  # from here, a program for each of these ranks repays its compile time
STATIC_RANKS = (24, 64, 256, 1024)
TWIN_RANKS = (32, 64, 256, 1024)  # a twin pays for zero columns; ten qubits have a rank near 30
NARROW_DERIVATIVE_WIDTH = 64  # and from this width on for the derivative (benchmarks/derivatives)
FACTOR_ONLY_DIM = 512  # from here, a state is kept as its factor, if its rank allows
FACTOR_WIDTHS = (64, 256)  # 1,000 shots in each of 100 settings give a rank near 50 on 14 qubits
PROGRESS_DIM = 256  # from here, a round lasts long enough to report it

# Means of Pauli strings (benchmarks/thermal). From FACTOR_ONLY_DIM on, no matrix is formed.
MEANS_WIDTHS = (16, 64)  # of the factor; m means that no state matches seldom give a rank above √m
REDUCED_BY_STRINGS = 7  # qubits; the means of all their strings cost about ten passes

# The command's wait for the compiler (benchmarks/waits).
MEMBERS_WORTH_A_PROGRAM = 3000  # these take as long one by one as compiling for a batch does
# For one and two photons: from how many projectors on they are padded, and to how many.
USUAL_PROJECTORS = {2: (3, 6), 4: (9, 36)}

# A machine with a GPU leaves a problem on the CPU below this dimension, with at most so many
# numbers. A CPU then takes under a second (benchmarks/race and batches; benchmarks/device checks).
GPU_DIM, GPU_ENTRIES = 128, 2**16
