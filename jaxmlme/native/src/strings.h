// Sums of Pauli strings, applied to columns that lie along the vector lanes.
//
// Strings that flip the same qubits x add up to one diagonal: (Av)[k] = Σ_x d_x[k] v[k ⊕ x].
// The diagonals are formed afresh for each tile of rows, so nothing of size D is kept for them.
#pragma once

#include "vectors.h"

namespace jaxmlme::INSTRUCTIONS {

constexpr Index kTile = 64;                   // rows whose diagonals are formed together
constexpr Index kHeld = kLanes == 8 ? 8 : 4;  // rows whose sums stay in registers
constexpr Index kVectorsInTile = kTile / kLanes;

using Row = Complex<Doubles>;

struct Hadamard {
  double signs[kTile][kTile];

  constexpr Hadamard() : signs() {
    for (int a = 0; a < kTile; ++a)
      for (int b = 0; b < kTile; ++b) signs[a][b] = 1 - 2 * __builtin_parity(a & b);
  }
};
alignas(64) inline constexpr Hadamard kHadamard;

// Neighbouring terms with the same flips. Those with a real phase come first.
struct Group {
  Index flips;
  const Term* limits[3];
};

// The sign of a term's phase, times that which it gives to the first row of a tile.
inline double sign_at(const Term& term, Index tile) {
  return 1 - 2 * (__builtin_parity(tile & term.signs) ^ (term.power >> 1));
}

// The strings in groups, and the way in which blocks of columns and their rows share the threads.
struct Layout {
  Group* groups;
  Index count = 0;  // of groups
  Index dim, columns, rows, blocks;
  int teams, members;  // each team takes whole blocks, and its members take a block's tiles

  Layout(const Strings& strings, Index width, double passes, int copies, Workspace& space)
      : groups(space.take<Group>(strings.count)), dim(strings.dim), columns(width) {
    const Term* end = strings.terms + strings.count;
    for (const Term* term = strings.terms; term < end; ++count) {
      Group& group = groups[count];
      group.flips = term->flips, group.limits[0] = term;
      for (int odd = 0; odd < 2; group.limits[++odd] = term)
        while (term < end && term->flips == group.flips && term->power % 2 == odd) ++term;
    }
    rows = dim < kTile ? kTile : dim, blocks = (columns + kLanes - 1) / kLanes;
    const double each_pass = 8. * kLanes * rows * count;
    teams = space.parts(each_pass * passes * blocks, blocks, 1. * copies * sizeof(Row) * rows);
    members = space.parts(each_pass * teams, rows / kTile * teams, 0) / teams;
    if (members < 1) members = 1;
  }

  template <class Task>
  void each_tile(Workspace& space, const Task& task) const {
    const Index tiles = rows / kTile;
    space.each(members, [&](int member) {
      for (Index i = tiles * member / members; i < tiles * (member + 1) / members; ++i)
        task(member, i * kTile);
    });
  }

  Index lanes_of(Index block) const {
    const Index left = columns - block * kLanes;
    return left < kLanes ? left : kLanes;
  }

  bool is_zero(const double* matrix, Index block) const {
    for (Index k = 0; k < dim; ++k)
      for (Index i = 0; i < 2 * lanes_of(block); ++i)
        if (matrix[2 * (k * columns + block * kLanes) + i] != 0) return false;
    return true;
  }

  void read(const double* matrix, Index block, Row* to, Workspace& space) const {
    const Index lanes = lanes_of(block);
    each_tile(space, [&](int, Index tile) {
      clear(to + tile, kTile);
      for (Index k = tile; k < tile + kTile && k < dim; ++k) {
        const double* from = matrix + 2 * (k * columns + block * kLanes);
        double* parts = reinterpret_cast<double*>(to + k);
        for (Index c = 0; c < lanes; ++c)
          parts[c] = from[2 * c], parts[kLanes + c] = from[2 * c + 1];
      }
    });
  }

  void write(double* matrix, Index block, Index k, const Row& row) const {
    if (k >= dim) return;
    double* to = matrix + 2 * (k * columns + block * kLanes);
    for (Index c = 0; c < lanes_of(block); ++c) to[2 * c] = row.re[c], to[2 * c + 1] = row.im[c];
  }
};

// For each group, the real and the imaginary part of its diagonal on one tile.
inline void form_diagonals(const Layout& layout, const double* weights, Index tile, double* to) {
  for (const Group* group = layout.groups; group < layout.groups + layout.count; ++group)
    for (int odd = 0; odd < 2; ++odd, to += kTile) {
      Doubles sums[kVectorsInTile] = {};
      for (const Term* term = group->limits[odd]; term < group->limits[odd + 1]; ++term) {
        const double weight = weights[term->place] * sign_at(*term, tile);
        const double* signs = kHadamard.signs[term->signs % kTile];
#pragma GCC unroll 32
        for (Index v = 0; v < kVectorsInTile; ++v) sums[v] += weight * load(signs + v * kLanes);
      }
#pragma GCC unroll 32
      for (Index v = 0; v < kVectorsInTile; ++v) store(to + v * kLanes, sums[v]);
    }
}

// Call take(k, (Av)[k]) for each row of a tile.
template <class Take>
void apply_tile(const Layout& layout, const double* diagonals, const Row* v, Index tile,
                Take take) {
  for (Index first = 0; first < kTile; first += kHeld) {
    Row sums[kHeld] = {};
    const double* d = diagonals + first;
    for (Index g = 0; g < layout.count; ++g, d += 2 * kTile) {
      const Index partner = (tile + first) ^ layout.groups[g].flips;
#pragma GCC unroll 8
      for (Index r = 0; r < kHeld; ++r) {
        const Doubles re = v[partner ^ r].re, im = v[partner ^ r].im;
        sums[r].re = sums[r].re + d[r] * re - d[kTile + r] * im;
        sums[r].im = sums[r].im + d[r] * im + d[kTile + r] * re;
      }
    }
#pragma GCC unroll 8
    for (Index r = 0; r < kHeld; ++r) take(tile + first + r, sums[r]);
  }
}

// One team's memory for the recurrence T_(n+1) = 2A·T_n − T_(n−1).
struct Recurrence {
  Row *newer, *older, *sum;  // the last two are needed from degree 2 on
  double* diagonals;         // for each member
  Doubles* squares;          // of the last term, for each member

  template <bool First, bool Last>
  void step(const Layout& layout, const Series& series, Index n, Index block, Workspace& space) {
    const Row* const current = newer;
    Row *const next = older, *const sums = sum;
    const double zeroth = series.coefficients[0], factor = series.coefficients[n];
    layout.each_tile(space, [&](int member, Index tile) {
      double* own = diagonals + member * layout.count * 2 * kTile;
      Doubles norms = {};
      form_diagonals(layout, series.weights, tile, own);
      apply_tile(layout, own, current, tile, [&](Index k, Row term) {
        if (!First) term = {2 * term.re - next[k].re, 2 * term.im - next[k].im};
        Row partial = First ? Row{zeroth * current[k].re, zeroth * current[k].im} : sums[k];
        partial = {partial.re + factor * term.re, partial.im + factor * term.im};
        if (Last) {
          norms += term.re * term.re + term.im * term.im;
          layout.write(series.result, block, k, partial);
        } else {
          next[k] = term, sums[k] = partial;
        }
      });
      if (Last) squares[member] += norms;
    });
    if (!Last) older = newer, newer = next;
  }

  void run(const Layout& layout, const Series& series, Index block, Workspace& space) {
    if (layout.is_zero(series.columns, block)) {
      for (Index k = 0; k < layout.dim; ++k) layout.write(series.result, block, k, Row{});
      return;
    }
    layout.read(series.columns, block, newer, space);
    if (series.degree == 1) return step<true, true>(layout, series, 1, block, space);
    step<true, false>(layout, series, 1, block, space);
    for (Index n = 2; n < series.degree; ++n) step<false, false>(layout, series, n, block, space);
    step<false, true>(layout, series, series.degree, block, space);
  }
};

inline void sum_series(const Strings& strings, const Series& series, Workspace& space) {
  const int copies = series.degree == 1 ? 1 : 3;
  const Layout layout(strings, series.width, series.degree, copies, space);
  Recurrence* teams = space.take<Recurrence>(layout.teams);
  for (Recurrence* own = teams; own < teams + layout.teams; ++own) {
    own->newer = space.take<Row>(layout.rows);
    own->older = space.take<Row>(layout.rows * (copies > 1));
    own->sum = space.take<Row>(layout.rows * (copies > 1));
    own->diagonals = space.take<double>(layout.members * layout.count * 2 * kTile);
    own->squares = space.take<Doubles>(layout.members);
    clear(own->squares, layout.members);
  }
  space.each(layout.teams, [&](int team) {
    for (Index block = team; block < layout.blocks; block += layout.teams)
      teams[team].run(layout, series, block, space);
  });
  *series.last_square = 0;
  for (const Recurrence* own = teams; own < teams + layout.teams; ++own)
    for (int member = 0; member < layout.members; ++member)
      *series.last_square += total(own->squares[member]);
}

// Add one tile's share of Re v†Pv to the sum of each term P.
inline void measure_tile(const Layout& layout, const Row* v, Index tile, Doubles* sums) {
  for (const Group* group = layout.groups; group < layout.groups + layout.count; ++group) {
    Doubles products[2][kTile];  // Re and −Im of conj(v[k])·v[k ⊕ x], as Re(iw) = −Im w
    for (Index r = 0; r < kTile; ++r) {
      const Row &a = v[tile + r], &b = v[(tile + r) ^ group->flips];
      products[0][r] = a.re * b.re + a.im * b.im, products[1][r] = a.im * b.re - a.re * b.im;
    }
    for (const Term* term = group->limits[0]; term < group->limits[2]; ++term) {
      const double* signs = kHadamard.signs[term->signs % kTile];
      const Doubles* own = products[term->power % 2];
      Doubles chains[4] = {};  // independent sums, which hide the latency of an addition
      for (Index r = 0; r < kTile; r += 4)
#pragma GCC unroll 4
        for (int c = 0; c < 4; ++c) chains[c] += signs[r + c] * own[r + c];
      sums[term->place] += sign_at(*term, tile) * (chains[0] + chains[1] + (chains[2] + chains[3]));
    }
  }
}

inline void measure_columns(const Strings& strings, Index width, const double* columns,
                            double* means, Workspace& space) {
  const Layout layout(strings, width, 2, 1, space);
  const Index m = strings.count;
  Row* copies = space.take<Row>(layout.teams * layout.rows);
  Doubles* all_sums = space.take<Doubles>(layout.teams * layout.members * m);
  space.each(layout.teams, [&](int team) {
    Row* v = copies + team * layout.rows;
    Doubles* sums = all_sums + team * layout.members * m;
    for (Index block = team; block < layout.blocks; block += layout.teams) {
      clear(sums, layout.members * m);
      if (!layout.is_zero(columns, block)) {
        layout.read(columns, block, v, space);
        layout.each_tile(space, [&](int member, Index tile) {
          measure_tile(layout, v, tile, sums + member * m);
        });
      }
      for (Index j = 0; j < m; ++j) {
        for (int member = 1; member < layout.members; ++member) sums[j] += sums[member * m + j];
        for (Index c = 0; c < layout.lanes_of(block); ++c)
          means[j * width + block * kLanes + c] = sums[j][c];
      }
    }
  });
}

}  // namespace jaxmlme::INSTRUCTIONS
