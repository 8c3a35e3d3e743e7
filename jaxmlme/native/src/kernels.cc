// Compiled once for each instruction set, which INSTRUCTIONS names.
#include "ascent.h"
#include "descent.h"
#include "factor.h"
#include "leverages.h"
#include "matching.h"
#include "state.h"
#include "strings.h"

namespace jaxmlme::INSTRUCTIONS {

const Kernels kKernels = {on_state,   through_state,   on_factor,  hold_anchor, correct, descend,
                          sum_series, measure_columns, eigenpairs, ascend,      match,   leverages};

}  // namespace jaxmlme::INSTRUCTIONS
