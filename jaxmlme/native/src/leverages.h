// The diagonal of A(AᵀA + 1)⁻¹Aᵀ across lanes, where row j of A is scale_j·roots ∘ V†Π_jV, packed.
#pragma once

#include "lanes.h"

namespace jaxmlme::INSTRUCTIONS {

constexpr Index kBlock = 4;  // outcomes that share each load of a matrix

// Add the outer products of a block of rows to the lower triangle of a matrix.
__attribute__((noinline)) inline void add_squares(const Doubles* __restrict rows, Index size,
                                                  Doubles* __restrict matrix) {
  for (Index a = 0; a < size; ++a)
    for (Index b = 0; b <= a; ++b) {
      Doubles sum = matrix[a * size + b];
      for (Index j = 0; j < kBlock; ++j) sum += rows[j * size + a] * rows[j * size + b];
      matrix[a * size + b] = sum;
    }
}

// Replace each row x of a block by L⁻¹x, and find its squared norm.
__attribute__((noinline)) inline void whiten(const Doubles* __restrict factor, Index size,
                                             Doubles* __restrict rows, Doubles* squares) {
  clear(squares, kBlock);
  for (Index a = 0; a < size; ++a) {
    Doubles sums[kBlock];
    for (Index j = 0; j < kBlock; ++j) sums[j] = rows[j * size + a];
    for (Index b = 0; b < a; ++b)
      for (Index j = 0; j < kBlock; ++j) sums[j] -= factor[a * size + b] * rows[j * size + b];
    for (Index j = 0; j < kBlock; ++j) {
      const Doubles own = rows[j * size + a] = sums[j] * factor[a * size + a];
      squares[j] += own * own;
    }
  }
}

template <int D>
void leverages_of_group(const Leverages& job, Index first, Index count, Doubles* rows,
                        Doubles* matrix) {
  constexpr int kSize = D * D;
  const Index m = job.outcomes;
  Square<D> basis = {}, turned;
  Doubles roots[kSize] = {}, own[kSize] = {}, scale = {}, squares[kBlock];
  for (Index lane = 0; lane < count; ++lane) {
    basis.set(lane, job.bases + (first + lane) * 2 * kSize);
    to_lane(roots, lane, job.roots + (first + lane) * kSize, kSize);
  }
  for (Index j = 0; j < m; ++j) {
    if (job.rows.copies == 1)
      for (int i = 0; i < kSize; ++i) own[i] = every(job.rows.entries[j * kSize + i]);
    for (Index lane = 0; lane < count; ++lane) {
      if (job.rows.copies > 1)
        to_lane(own, lane, job.rows.of(first + lane, m * kSize) + j * kSize, kSize);
      scale[lane] = job.scales[(first + lane) * m + j];
    }
    to_basis(basis, own, turned);
    NOT_UNROLLED
    for (int a = 0; a < D; ++a)
      for (int b = 0; b < D; ++b)
        rows[j * kSize + a * D + b] =
            scale * roots[a * D + b] * (turned.re[a][b] + turned.im[a][b]);
  }

  clear(rows + m * kSize, kBlock * kSize), clear(matrix, kSize * kSize);
  for (int i = 0; i < kSize; ++i) matrix[i * kSize + i] = every(1);
  for (Index j = 0; j < m; j += kBlock) add_squares(rows + j * kSize, kSize, matrix);
  factorise(matrix, kSize);
  for (Index j = 0; j < m; j += kBlock) {
    whiten(matrix, kSize, rows + j * kSize, squares);
    for (Index lane = 0; lane < count; ++lane)
      from_lane(job.result + (first + lane) * m + j, squares, lane,
                m - j < kBlock ? m - j : kBlock);
  }
}

inline void leverages(const Leverages& job, Workspace& space) {
  const Index size = job.dim * job.dim;
  Doubles* rows = space.take<Doubles>((job.outcomes + kBlock) * size);
  Doubles* matrix = space.take<Doubles>(size * size);
  for_groups(job.dim, job.members, [&](auto dim, Index first, Index count) {
    leverages_of_group<dim.value>(job, first, count, rows, matrix);
  });
}

}  // namespace jaxmlme::INSTRUCTIONS
