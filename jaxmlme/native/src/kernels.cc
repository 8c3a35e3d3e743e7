// Compiled once for each instruction set, which INSTRUCTIONS names.
#include "descent.h"
#include "factor.h"
#include "state.h"
#include "strings.h"

namespace jaxmlme::INSTRUCTIONS {

const Kernels kKernels = {on_state, through_state, on_factor, descend, sum_series, measure_columns};

}  // namespace jaxmlme::INSTRUCTIONS
