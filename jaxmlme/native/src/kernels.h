// The kernels as plain functions on pointers. They know nothing of XLA.
#pragma once

#include <cstdint>

#include "workspace.h"

namespace jaxmlme {

constexpr int kMostSites = 64;
constexpr int kMostLevels = 8;  // of the problems that are solved across lanes

// Settings that measure each site with one of its own POVMs. The first site is the leading digit.
struct Sites {
  int count;
  Index settings;
  const std::int64_t* shapes;  // for each site: POVMs, outcomes, dimension
  // For each site, POVM and outcome: Re Π on and above the diagonal, and Im Πᵀ below it.
  const double* tables;
  const std::int32_t* choices;  // (settings, sites)
  const std::int32_t* order;    // of the settings, such that neighbours start alike
  Index dim;                    // D
  Index outcomes;               // of one setting
};

// With p_j = tr(σΠ_j), the misfit is Σ w p − f − f log(w p / f), and its slope is Σ (w − f/p) Π.
struct Outcomes {
  const double* frequencies;  // f, or null for zeros
  const double* weights;      // w, or null if only the probabilities are wanted
  double* probabilities;      // p, or null if they are not wanted
  double* misfit;
};

// σ = TT†. Both T and the result, slope × T, are stored as (columns, real and imaginary, D).
struct Factor {
  Index columns;
  const double* parts;
  double* pulled;
};

// A factor T₀ around which others are corrected. Their columns end where its own do.
struct Anchor {
  const double* parts;
  const double* probabilities;
  // T₀ in each setting's basis, with room for a multiple of kAnchorColumns columns.
  float* turned;
};
constexpr Index kAnchorColumns = 16;  // the floats in the widest vector

// L-BFGS in compact form. All vectors are (rows, length), and all that is not const is updated.
struct Descent {
  Index memory, rows, length, place;
  const double* metric;  // the first guess of the inverse Hessian, for each row
  const double* new_gradient;
  double step;
  double *point, *gradient, *direction, *moves, *changes, *curvatures, *inverse;
  double* scalars;  // the scale of the metric, the slope along the direction, the gradient's norm
};

// The operator (Pv)[k] = i^power·(−1)^|k & signs|·v[k ⊕ flips], and its place in the caller's list.
struct Term {
  std::int32_t flips, signs, power, place;
};

struct Strings {
  Index dim, count;
  const Term* terms;  // sorted by their flips, and then by whether their power is odd
};

// Σ c_n T_n(A)·columns, for Chebyshev's T_n and A = Σ weight·P. Matrices are complex, row by row.
struct Series {
  const double *weights, *coefficients;
  Index degree, width;
  const double* columns;
  double* result;
  double* last_square;  // the squared norm of the last T_n(A)·columns
};

// An array that the members of a batch share, or one for each of them.
struct Stack {
  const double* entries;
  Index copies;

  __attribute__((always_inline)) const double* of(Index member, Index size) const {
    return entries + (copies > 1 ? member * size : 0);
  }
};

// Matrices are complex, row by row, and the eigenvectors are their columns.
struct Eigenpairs {
  Index members, dim;
  const double* matrices;
  double *values, *vectors;
};

// The next three are described in native/lanes.py, which also names their thresholds.
struct Ascent {
  Index members, dim, outcomes, budget;
  double least_move, most_fall, growth;
  Stack rows;
  const double *coordinates, *frequencies, *weights, *mixed, *goals;
  const bool *unit_trace, *needed;
  double *states, *residuals;
  std::int32_t* steps;
};

struct Matching {
  Index members, dim, outcomes, budget;
  double goal, damping, ridge, sufficient, rounding, impossible;
  Stack rows;
  const double *scales, *shares, *total, *columns;
  const bool* needed;
  double *states, *u;
  bool* arrived;
  std::int32_t* steps;
};

struct Leverages {
  Index members, dim, outcomes;
  Stack rows;
  const double *bases, *roots, *scales;
  double* result;
};

// One set of these is compiled for each instruction set.
struct Kernels {
  // Matrices are complex, row by row. Either may be null.
  void (*on_state)(const Sites&, const Outcomes&, const double* state, double* slope, Workspace&);
  void (*through_state)(const Sites&, const Outcomes&, const Factor&, Workspace&);
  // For qubits with two commuting outcomes. It rotates in float32 if `coarse`.
  void (*on_factor)(const Sites&, const Outcomes&, const Factor&, bool coarse, Workspace&);
  // Fill in the anchor's `turned`; or rotate T − T₀ in float32, and find the change of the slope.
  void (*hold_anchor)(const Sites&, Index columns, const Anchor&, Workspace&);
  void (*correct)(const Sites&, const Outcomes&, const Factor&, const Anchor&, Workspace&);
  void (*descend)(const Descent&, Workspace&);
  void (*sum_series)(const Strings&, const Series&, Workspace&);
  // Re v†Pv, with a row for each term P and a column for each column v.
  void (*measure_columns)(const Strings&, Index width, const double* columns, double* means,
                          Workspace&);
  void (*eigenpairs)(const Eigenpairs&);
  void (*ascend)(const Ascent&, Workspace&);
  void (*match)(const Matching&, Workspace&);
  void (*leverages)(const Leverages&, Workspace&);
};

namespace portable {
extern const Kernels kKernels;
}
namespace avx2 {
extern const Kernels kKernels;
}
namespace avx512 {
extern const Kernels kKernels;
}

}  // namespace jaxmlme
