// One update of L-BFGS, in place. descent.py has the formulas.
#pragma once

#include "vectors.h"

namespace jaxmlme::INSTRUCTIONS {

inline void advance(Index n, double step, const double* direction, const double* new_gradient,
                    double* __restrict point, double* __restrict gradient, double* __restrict move,
                    double* __restrict change) {
  for (Index i = 0; i < n; ++i) {
    point[i] += move[i] = step * direction[i];
    change[i] = new_gradient[i] - gradient[i];
    gradient[i] = new_gradient[i];
  }
}

// x += Σ sign × factors[i] × row i. Each piece of x stays in registers meanwhile.
inline void add_rows(double* x, Index n, double sign, const double* factors, const double* rows,
                     Index count, Index stride) {
  constexpr int kPiece = 8;
  Index at = 0;
  for (; at + kPiece * kLanes <= n; at += kPiece * kLanes) {
    Doubles sums[kPiece];
    for (int v = 0; v < kPiece; ++v) sums[v] = load(x + at + v * kLanes);
    for (Index i = 0; i < count; ++i)
      for (int v = 0; v < kPiece && factors[i] != 0; ++v)
        sums[v] += sign * factors[i] * load(rows + i * stride + at + v * kLanes);
    for (int v = 0; v < kPiece; ++v) store(x + at + v * kLanes, sums[v]);
  }
  for (Index i = 0; i < count; ++i)
    add_multiple(x + at, sign * factors[i], rows + i * stride + at, n - at);
}

inline void descend(const Descent& d, Workspace& space) {
  const Index k = d.memory, stride = d.rows * d.length, rows = rows_in_use(d.metric, d.rows, 1);
  const Index n = rows * d.length;
  double *move = d.moves + d.place * stride, *change = d.changes + d.place * stride;
  advance(n, d.step, d.direction, d.new_gradient, d.point, d.gradient, move, change);

  const auto squared_norm = [&](const double* x) {
    double sum = 0;
    for (Index r = 0; r < rows; ++r, x += d.length) sum += d.metric[r] * dot(x, x, d.length);
    return sum;
  };
  const double curvature = d.curvatures[d.place] = dot(move, change, n);
  if (curvature > 0) d.scalars[0] = curvature / squared_norm(change);

  // A pair without curvature has only zeros in `inverse`, so it is never read.
  double *by_change = space.take<double>(4 * k), *by_gradient = by_change + k;
  double *first = by_gradient + k, *second = first + k;
  for (Index i = 0; i < k; ++i) {
    const bool kept = d.curvatures[i] > 0;
    by_change[i] = kept ? dot(d.moves + i * stride, change, n) : 0;
    by_gradient[i] = kept ? dot(d.moves + i * stride, d.gradient, n) : 0;
    d.inverse[i * k + d.place] = d.inverse[d.place * k + i] = 0;
  }
  for (Index i = 0; i < k && curvature > 0; ++i)
    d.inverse[i * k + d.place] =
        ((i == d.place) - dot(d.inverse + i * k, by_change, k)) / curvature;

  double* x = d.direction;  // holds −H·gradient at the end
  for (Index i = 0; i < n; ++i) x[i] = -d.gradient[i];
  for (Index i = 0; i < k; ++i) first[i] = dot(d.inverse + i * k, by_gradient, k);
  add_rows(x, n, 1, first, d.changes, k, stride);
  for (Index r = 0; r < rows; ++r) {
    const double factor = d.scalars[0] * d.metric[r];
    for (Index i = r * d.length; i < (r + 1) * d.length; ++i) x[i] *= factor;
  }
  clear(second, k);
  for (Index i = 0; i < k; ++i) {
    if (!(d.curvatures[i] > 0)) continue;
    const double own = d.curvatures[i] * first[i] + dot(d.changes + i * stride, x, n);
    add_multiple(second, own, d.inverse + i * k, k);
  }
  add_rows(x, n, -1, second, d.moves, k, stride);
  d.scalars[1] = dot(d.gradient, x, n);
  d.scalars[2] = __builtin_sqrt(squared_norm(d.gradient));
}

}  // namespace jaxmlme::INSTRUCTIONS
