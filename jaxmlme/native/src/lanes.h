// Small Hermitian matrices with one member of a batch in each lane of a vector. Nothing here
// branches on one member's numbers, so a member's result does not depend on its neighbours.
#pragma once

#ifdef __AVX2__
#include <immintrin.h>
#endif

#include "vectors.h"

namespace jaxmlme::INSTRUCTIONS {

// Unrolling the outer loops too would only lengthen the build.
#define NOT_UNROLLED _Pragma("GCC unroll 1")

using Mask = decltype(Doubles{} > 0);

inline Doubles every(double value) { return Doubles{} + value; }
inline Doubles larger(Doubles a, Doubles b) { return a > b ? a : b; }
inline Doubles magnitude(Doubles a) { return larger(a, -a); }

inline bool any(Mask mask) {
  std::int64_t found = 0;
  for (Index lane = 0; lane < kLanes; ++lane) found |= mask[lane];
  return found;
}

inline Doubles root(Doubles x) {
#if defined(__AVX512F__)
  return _mm512_maskz_sqrt_pd(0xff, x);
#elif defined(__AVX2__)
  return _mm256_sqrt_pd(x);
#else
  for (Index lane = 0; lane < kLanes; ++lane) x[lane] = __builtin_sqrt(x[lane]);
  return x;
#endif
}

// For x ≤ 0: with x = k·log 2 + r and r small, exp x = 2^k·exp r.
inline Doubles exponential(Doubles x) {
  constexpr double kWhole = 0x1.8p52;  // adding this rounds, and leaves k in the last bits
  x = larger(x, every(-700));
  const Doubles shifted = x * 1.4426950408889634 + kWhole, k = shifted - kWhole;
  const Doubles r = x - k * 0x1.62e42fee00000p-1 - k * 0x1.a39ef35793c76p-33;
  Doubles series = every(1);
  for (int n = 13; n > 0; --n) series = 1 + series * (r * (1. / n));
  return series * (Doubles)(((Bits)shifted + 1023) << 52);
}

// Copy one member's numbers into its lane, and back.
inline void to_lane(Doubles* to, Index lane, const double* from, Index count) {
  for (Index i = 0; i < count; ++i) to[i][lane] = from[i];
}

inline void from_lane(double* to, const Doubles* from, Index lane, Index count) {
  for (Index i = 0; i < count; ++i) to[i] = from[i][lane];
}

inline Doubles dot(const Doubles* a, const Doubles* b, Index count) {
  Doubles sums[4] = {};  // independent sums hide the latency of an addition
  const Index whole = count - count % 4;
  for (Index i = 0; i < whole; i += 4)
    for (int c = 0; c < 4; ++c) sums[c] += a[i + c] * b[i + c];
  for (Index i = whole; i < count; ++i) sums[0] += a[i] * b[i];
  return sums[0] + sums[1] + (sums[2] + sums[3]);
}

// A Hermitian matrix is "packed" as the D × D real numbers Re + Im, row by row.
template <int D>
struct Square {
  Doubles re[D][D], im[D][D];

  void set_identity(Index lane) {
    for (int a = 0; a < D; ++a)
      for (int b = 0; b < D; ++b) re[a][b][lane] = a == b, im[a][b][lane] = 0;
  }

  void set(Index lane, const double* complex_entries) {
    for (int a = 0; a < D; ++a)
      for (int b = 0; b < D; ++b) {
        re[a][b][lane] = complex_entries[2 * (a * D + b)];
        im[a][b][lane] = complex_entries[2 * (a * D + b) + 1];
      }
  }
};

// V†AV, for a packed A.
template <int D>
__attribute__((noinline)) void to_basis(const Square<D>& v, const Doubles* packed,
                                        Square<D>& __restrict result) {
  Square<D> half;  // 2AV
  NOT_UNROLLED
  for (int a = 0; a < D; ++a) {
    Doubles re[D] = {}, im[D] = {};
    NOT_UNROLLED
    for (int k = 0; k < D; ++k) {
      const Doubles x = packed[a * D + k] + packed[k * D + a];
      const Doubles y = packed[a * D + k] - packed[k * D + a];
      for (int b = 0; b < D; ++b) {
        re[b] += x * v.re[k][b], re[b] -= y * v.im[k][b];
        im[b] += x * v.im[k][b], im[b] += y * v.re[k][b];
      }
    }
    for (int b = 0; b < D; ++b) half.re[a][b] = re[b], half.im[a][b] = im[b];
  }
  NOT_UNROLLED
  for (int a = 0; a < D; ++a) NOT_UNROLLED
  for (int b = a; b < D; ++b) {
    Doubles re = {}, im = {};
    for (int k = 0; k < D; ++k) {
      re += v.re[k][a] * half.re[k][b] + v.im[k][a] * half.im[k][b];
      im += v.re[k][a] * half.im[k][b] - v.im[k][a] * half.re[k][b];
    }
    result.re[a][b] = result.re[b][a] = re / 2;
    result.im[a][b] = a == b ? Doubles{} : im / 2, result.im[b][a] = -result.im[a][b];
  }
}

// V diag(weights) V†, packed.
template <int D>
__attribute__((noinline)) void compose(const Square<D>& v, const Doubles* weights,
                                       Doubles* __restrict packed) {
  NOT_UNROLLED
  for (int a = 0; a < D; ++a) {
    Doubles x[D], y[D];
    for (int k = 0; k < D; ++k) x[k] = weights[k] * v.re[a][k], y[k] = weights[k] * v.im[a][k];
    NOT_UNROLLED
    for (int b = a; b < D; ++b) {
      Doubles re = {}, im = {};
      for (int k = 0; k < D; ++k) {
        re += x[k] * v.re[b][k] + y[k] * v.im[b][k];
        im += y[k] * v.re[b][k] - x[k] * v.im[b][k];
      }
      packed[a * D + b] = re + im, packed[b * D + a] = a == b ? re : re - im;
    }
  }
}

// The Jacobi rotation of two columns: x ← c·x − s̄·y and y ← s·x + c·y.
struct Rotation {
  Doubles c, s_re, s_im;

  void apply(Doubles& x_re, Doubles& x_im, Doubles& y_re, Doubles& y_im) const {
    const Doubles a = x_re, b = x_im, e = y_re, f = y_im;
    x_re = c * a - s_re * e - s_im * f, x_im = c * b - s_re * f + s_im * e;
    y_re = c * e + s_re * a - s_im * b, y_im = c * f + s_re * b + s_im * a;
  }
};

// One Jacobi sweep on A, whose rotations also turn V. Lanes that are not `active` stay as they are.
// The pairs of one round are disjoint, so their square roots and divisions overlap.
template <int D>
__attribute__((noinline)) void sweep(Square<D>& __restrict a, Square<D>& __restrict v,
                                     Mask active) {
  constexpr int kSeats = D + D % 2, kPairs = kSeats / 2;  // of a round-robin tournament
  NOT_UNROLLED
  for (int round = 0; round < kSeats - 1; ++round) {
    Rotation rotations[kPairs];
    int firsts[kPairs], seconds[kPairs];
    for (int pair = D % 2; pair < kPairs; ++pair) {
      const int p = firsts[pair] = (round + pair) % (kSeats - 1);
      const int q = seconds[pair] = pair ? (round + kSeats - 1 - pair) % (kSeats - 1) : D - 1;
      const Doubles z_re = active ? a.re[p][q] : Doubles{}, z_im = active ? a.im[p][q] : Doubles{};
      const Doubles half_gap = (a.re[q][q] - a.re[p][p]) / 2, square = z_re * z_re + z_im * z_im;
      const Doubles radius = root(half_gap * half_gap + square);
      const Doubles inverse = 1 / (half_gap + (half_gap < 0 ? -radius : radius));
      const Doubles scale = square > 0 ? inverse : Doubles{}, shift = square * scale;
      const Doubles c = 1 / root(1 + shift * scale);
      rotations[pair] = {c, c * scale * z_re, c * scale * z_im};
      a.re[p][p] -= shift, a.re[q][q] += shift;
      a.re[p][q] = a.re[q][p] = a.im[p][q] = a.im[q][p] = Doubles{};
    }
    NOT_UNROLLED
    for (int pair = D % 2; pair < kPairs; ++pair) {
      const Rotation turn = rotations[pair];
      const int p = firsts[pair], q = seconds[pair];
      for (int k = 0; k < D; ++k) {
        turn.apply(v.re[k][p], v.im[k][p], v.re[k][q], v.im[k][q]);
        if (k == p || k == q) continue;
        turn.apply(a.re[k][p], a.im[k][p], a.re[k][q], a.im[k][q]);
        a.re[p][k] = a.re[k][p], a.im[p][k] = -a.im[k][p];
        a.re[q][k] = a.re[k][q], a.im[q][k] = -a.im[k][q];
      }
    }
  }
}

// Sweep until the diagonal of A holds its eigenvalues.
template <int D>
void diagonalise(Square<D>& a, Square<D>& v) {
  constexpr int kMostSweeps = 30;        // about six are needed from a cold start
  constexpr double kNegligible = 1e-36;  // of the squared norm, and far below its rounding
  for (int count = 0; count < kMostSweeps; ++count) {
    Doubles on = {}, off = {};
    for (int p = 0; p < D; ++p) {
      on += a.re[p][p] * a.re[p][p];
      for (int q = 0; q < p; ++q) off += a.re[p][q] * a.re[p][q] + a.im[p][q] * a.im[p][q];
    }
    const Mask active = off > kNegligible * on;
    if (!any(active)) return;
    sweep(a, v, active);
  }
}

// Replace the lower triangle of a real matrix by its Cholesky factor, with the diagonal inverted.
__attribute__((noinline)) inline void factorise(Doubles* matrix, Index size) {
  for (Index k = 0; k < size; ++k) {
    Doubles* pivot_row = matrix + k * size;
    const Doubles inverse = pivot_row[k] = 1 / root(pivot_row[k] - dot(pivot_row, pivot_row, k));
    for (Doubles* row = pivot_row + size; row < matrix + size * size; row += size)
      row[k] = (row[k] - dot(row, pivot_row, k)) * inverse;
  }
}

// Replace x by (LLᵀ)⁻¹x, for such a factor L.
inline void solve(const Doubles* factor, Index size, Doubles* x) {
  for (Index k = 0; k < size; ++k)
    x[k] = (x[k] - dot(factor + k * size, x, k)) * factor[k * size + k];
  for (Index k = size - 1; k >= 0; --k) {
    x[k] *= factor[k * size + k];
    for (Index i = 0; i < k; ++i) x[i] -= factor[k * size + i] * x[k];
  }
}

// Call a generic function with the dimension, from 2 to kMostLevels, as a constant.
template <int D>
struct Dimension {
  static constexpr int value = D;
};

template <int D = 2, class Function>
void with_dimension(Index dim, const Function& function) {
  if (dim == D) return function(Dimension<D>{});
  if constexpr (D < kMostLevels) with_dimension<D + 1>(dim, function);
}

// Call it also with the first member and the size of each group that fills the lanes.
template <class Function>
void for_groups(Index dim, Index members, const Function& function) {
  with_dimension(dim, [&](auto constant) {
    for (Index first = 0; first < members; first += kLanes)
      function(constant, first, members - first < kLanes ? members - first : kLanes);
  });
}

// Ascending eigenpairs, from the lower triangles. A matrix that is not finite gives NaN.
template <int D>
void eigenpairs_of_group(const Eigenpairs& job, Index first, Index count) {
  Square<D> a = {}, v = {};
  for (Index lane = 0; lane < count; ++lane) a.set(lane, job.matrices + (first + lane) * 2 * D * D);
  Doubles size = {};
  for (int p = 0; p < D; ++p) {
    v.re[p][p] = every(1), a.im[p][p] = Doubles{};
    for (int q = 0; q <= p; ++q) size += magnitude(a.re[p][q]) + magnitude(a.im[p][q]);
  }
  // Dividing by a power of 2 is exact, and keeps the squares within range.
  const Doubles unit = size > 1e-300 ? (Doubles)((Bits)size >> 52 << 52) : every(1);
  const Doubles scale = 1 / unit + 0 * size;
  for (int p = 0; p < D; ++p)
    for (int q = 0; q <= p; ++q)
      a.re[q][p] = a.re[p][q] *= scale, a.im[q][p] = -(a.im[p][q] *= scale);
  diagonalise(a, v);
  for (int p = 0; p < D; ++p) {
    Mask rank = {};  // minus the number of eigenvalues before this one, as true is −1
    for (int q = 0; q < D; ++q)
      rank += q < p ? ~(a.re[q][q] > a.re[p][p]) : a.re[q][q] < a.re[p][p];
    for (Index lane = 0; lane < count; ++lane) {
      const Index member = first + lane, place = -rank[lane];
      job.values[member * D + place] = a.re[p][p][lane] * unit[lane];
      double* column = job.vectors + 2 * (member * D * D + place);
      for (int k = 0; k < D; ++k)
        column[2 * k * D] = v.re[k][p][lane] + 0 * scale[lane],
                       column[2 * k * D + 1] = v.im[k][p][lane];
    }
  }
}

inline void eigenpairs(const Eigenpairs& job) {
  for_groups(job.dim, job.members, [&](auto dim, Index first, Index count) {
    eigenpairs_of_group<dim.value>(job, first, count);
  });
}

}  // namespace jaxmlme::INSTRUCTIONS
