// Product measurements of a dense state, for many settings.
//
// The state is written in a real product basis, and the sites are then measured one by one.
// Settings that start alike share that work: a depth-first walk of their prefix tree.
#pragma once

#include "vectors.h"

namespace jaxmlme::INSTRUCTIONS {

struct Site {
  Index dim, outcomes;
  const double* tables;
  Index rest;  // the entries that remain beside this site's, when its turn comes

  const double* table(Index choice) const { return tables + choice * outcomes * dim * dim; }
};

inline void list_sites(const Sites& sites, Site* list) {
  const double* tables = sites.tables;
  Index size = sites.dim * sites.dim;
  for (int l = 0; l < sites.count; ++l) {
    const Index povms = sites.shapes[3 * l], outcomes = sites.shapes[3 * l + 1];
    const Index dim = sites.shapes[3 * l + 2];
    list[l] = {dim, outcomes, tables, size / (dim * dim)};
    tables += povms * outcomes * dim * dim;
    size = list[l].rest * outcomes;
  }
}

// The leading index, a site's coordinates, becomes the last one, its outcome.
inline void measure(const Site& site, const double* __restrict t, const double* __restrict from,
                    double* __restrict to) {
  const Index rest = site.rest, k = site.outcomes, size = site.dim * site.dim;
  if (k == 2 && size == 4) {
    for (Index m = 0; m < rest; ++m) {
      const double a = from[m], b = from[rest + m], c = from[2 * rest + m], d = from[3 * rest + m];
      to[2 * m] = t[0] * a + t[1] * b + t[2] * c + t[3] * d;
      to[2 * m + 1] = t[4] * a + t[5] * b + t[6] * c + t[7] * d;
    }
    return;
  }
  clear(to, rest * k);
  for (Index c = 0; c < size; ++c)
    for (Index o = 0; o < k; ++o)
      for (Index m = 0; m < rest; ++m) to[k * m + o] += t[o * size + c] * from[c * rest + m];
}

inline void unmeasure_qubit(Index rest, const double* __restrict t, const double* __restrict from,
                            double* __restrict a, double* __restrict b, double* __restrict c,
                            double* __restrict d) {
  for (Index m = 0; m < rest; ++m) {
    const double first = from[2 * m], second = from[2 * m + 1];
    a[m] = a[m] + t[0] * first + t[4] * second;
    b[m] = b[m] + t[1] * first + t[5] * second;
    c[m] = c[m] + t[2] * first + t[6] * second;
    d[m] = d[m] + t[3] * first + t[7] * second;
  }
}

// The transpose of `measure`, added to `to`.
inline void unmeasure(const Site& site, const double* __restrict t, const double* __restrict from,
                      double* __restrict to) {
  const Index rest = site.rest, k = site.outcomes, size = site.dim * site.dim;
  if (k == 2 && size == 4)
    return unmeasure_qubit(rest, t, from, to, to + rest, to + 2 * rest, to + 3 * rest);
  for (Index c = 0; c < size; ++c)
    for (Index o = 0; o < k; ++o)
      for (Index m = 0; m < rest; ++m) to[c * rest + m] += t[o * size + c] * from[k * m + o];
}

// A Hermitian matrix, packed as Re + Im, and its coordinates in the product of the sites' bases.
class Basis {
 public:
  Basis(const Sites& sites, const Site* list, Workspace& space)
      : list_(list), count_(sites.count), dim_(sites.dim) {
    rows_ = space.take<Index>(2 * dim_), columns_ = rows_ + dim_;
    turns_ = space.take<unsigned char>(dim_ * dim_);
    rows_[0] = columns_[0] = turns_[0] = 0;
    for (Index l = count_ - 1, done = 1; l >= 0; done *= list[l--].dim) {
      const Index d = list[l].dim, block = done * done;
      for (Index i = done; i < d * done; ++i) {
        columns_[i] = columns_[i - done] + block;
        rows_[i] = rows_[i - done] + d * block;
      }
      for (Index c = 1; c < d * d; ++c) {
        unsigned char *const first = turns_, *const own = turns_ + c * block;
        const bool imaginary = c / d > c % d;
        for (Index i = 0; i < block; ++i) own[i] = first[i] + imaginary;
      }
    }
  }

  void to_coordinates(const double* packed, double* coordinates) const {
    for (Index a = 0; a < dim_; ++a)
      for (Index b = 0; b < dim_; ++b) coordinates[rows_[a] + columns_[b]] = packed[a * dim_ + b];
    combine_pairs(coordinates);
    flip_signs(coordinates);
  }

  // The transpose. It overwrites the coordinates.
  void to_packed(double* coordinates, double* packed) const {
    flip_signs(coordinates);
    combine_pairs(coordinates);
    for (Index a = 0; a < dim_; ++a)
      for (Index b = 0; b < dim_; ++b) packed[a * dim_ + b] = coordinates[rows_[a] + columns_[b]];
  }

 private:
  // On each site, the entries ab and ba become their sum and their difference.
  void combine_pairs(double* x) const {
    for (Index l = count_ - 1, run = 1; l >= 0; --l) {
      const Index d = list_[l].dim, block = run * d * d, size = dim_ * dim_;
      for (Index a = 0; a < d; ++a)
        for (Index b = a + 1; b < d; ++b) {
          double *upper = x + (a * d + b) * run, *lower = x + (b * d + a) * run;
          if (run % kLanes) {
            for (Index i = 0; i < run; ++i)
              for (Index at = i; at < size; at += block) {
                const double u = upper[at], v = lower[at];
                upper[at] = u + v, lower[at] = u - v;
              }
            continue;
          }
          for (Index start = 0; start < size; start += block)
            for (Index at = start; at < start + run; at += kLanes) {
              const Doubles u = load(upper + at), v = load(lower + at);
              store(upper + at, u + v), store(lower + at, u - v);
            }
        }
      run = block;
    }
  }

  // Each difference carries a factor of −i, and the packing has taken care of the odd one.
  void flip_signs(double* __restrict x) const {
    const unsigned char* __restrict turns = turns_;
    for (Index i = 0, size = dim_ * dim_; i < size; ++i) x[i] *= 1 - (turns[i] & 2);
  }

  const Site* list_;
  Index count_, dim_, *rows_, *columns_;
  unsigned char* turns_;  // how many differences make up each coordinate
};

// One thread's way through the tree. Level l has the first l sites measured.
struct Walk {
  double* down[kMostSites + 1];  // the state at each level
  double* up[kMostSites + 1];    // the slope that the level has collected from below
  double misfit;

  void visit(const Sites& sites, const Site* list, const Outcomes& data, Index first, Index end) {
    const int n = sites.count;
    const std::int32_t* last = nullptr;
    Doubles sum = {};
    for (Index i = first; i < end; ++i) {
      const Index setting = sites.order[i];
      const std::int32_t* choices = sites.choices + setting * n;
      int shared = 0;
      while (last && shared < n - 1 && last[shared] == choices[shared]) ++shared;
      if (last && data.weights) climb(list, last, n, shared);
      for (int l = shared; l < n; ++l) {
        if (down[0]) measure(list[l], list[l].table(choices[l]), down[l], down[l + 1]);
        if (data.weights && l + 1 < n) clear(up[l + 1], list[l].rest * list[l].outcomes);
      }
      sum += weigh_setting(data, setting, sites.outcomes, down[n]);
      last = choices;
    }
    if (last && data.weights) climb(list, last, n, 0);
    misfit = total(sum);
  }

  void climb(const Site* list, const std::int32_t* choices, int from, int to) {
    for (int l = from - 1; l >= to; --l)
      unmeasure(list[l], list[l].table(choices[l]), up[l + 1], up[l]);
  }
};

// `packed` holds the state if `given`. If there are weights, the slope takes its place.
inline void on_packed(const Sites& sites, const Outcomes& data, double* packed, bool given,
                      Workspace& space) {
  Site list[kMostSites];
  list_sites(sites, list);
  const Basis basis(sites, list, space);
  const Index size = sites.dim * sites.dim, n = sites.count;
  double* coordinates = given ? space.take<double>(size) : nullptr;
  if (given) basis.to_coordinates(packed, coordinates);

  Index levels = 0;
  for (int l = 0; l < n; ++l) levels += list[l].rest * list[l].outcomes;
  const double operations = 64. * sites.settings * sites.outcomes + 32. * levels;
  const int parts = space.parts(operations, sites.settings, 8. * (size + 2 * levels));
  Walk* walks = space.take<Walk>(parts);
  for (Walk* walk = walks; walk < walks + parts; ++walk) {
    double *down = space.take<double>(levels), *up = space.take<double>(size + levels);
    walk->down[0] = coordinates, walk->up[0] = up, up += size;
    for (int l = 0; l < n; ++l) {
      walk->down[l + 1] = down, walk->up[l + 1] = l + 1 < n ? up : down;
      down += list[l].rest * list[l].outcomes, up += list[l].rest * list[l].outcomes;
    }
  }
  space.each(parts, [&](int part) {
    Walk& walk = walks[part];
    if (data.weights) clear(walk.up[0], size);
    if (!given) clear(walk.down[n], sites.outcomes);
    walk.visit(sites, list, data, sites.settings * part / parts,
               sites.settings * (part + 1) / parts);
  });

  *data.misfit = 0;
  for (int part = 0; part < parts; ++part) *data.misfit += walks[part].misfit;
  if (!data.weights) return;
  for (int part = 1; part < parts; ++part) add_multiple(walks[0].up[0], 1, walks[part].up[0], size);
  basis.to_packed(walks[0].up[0], packed);
}

inline void on_state(const Sites& sites, const Outcomes& data, const double* state, double* slope,
                     Workspace& space) {
  const Index dim = sites.dim;
  double* packed = space.take<double>(dim * dim);
  for (Index i = 0; state && i < dim * dim; ++i) packed[i] = state[2 * i] + state[2 * i + 1];
  on_packed(sites, data, packed, state, space);
  for (Index a = 0; slope && a < dim; ++a)
    for (Index b = 0; b < dim; ++b) {
      const double ab = packed[a * dim + b], ba = packed[b * dim + a];
      slope[2 * (a * dim + b)] = (ab + ba) / 2, slope[2 * (a * dim + b) + 1] = (ab - ba) / 2;
    }
}

// A real product, out = left × right. Only `left` may have any strides.
struct Product {
  const double* left;
  Index row_stride, inner_stride;
  const double* right;
  double* out;
  Index rows, inner, columns;

  template <int Rows, int Vectors>
  void tile(Index row, Index column) const {
    Doubles sums[Rows][Vectors] = {};
    for (Index k = 0; k < inner; ++k)
      for (int v = 0; v < Vectors; ++v) {
        const Doubles own = load(right + k * columns + column + v * kLanes);
        for (int r = 0; r < Rows; ++r)
          sums[r][v] += left[(row + r) * row_stride + k * inner_stride] * own;
      }
    for (int r = 0; r < Rows; ++r)
      for (int v = 0; v < Vectors; ++v)
        store(out + (row + r) * columns + column + v * kLanes, sums[r][v]);
  }

  template <int Vectors>
  void panel(Index column) const {
    Index row = 0;
    for (; row + 4 <= rows; row += 4) tile<4, Vectors>(row, column);
    for (; row + 2 <= rows; row += 2) tile<2, Vectors>(row, column);
    if (row < rows) tile<1, Vectors>(row, column);
  }

  void run(Workspace& space) const {
    const Index panels = columns / (2 * kLanes);
    const int parts = space.parts(2. * rows * inner * columns, panels, 0);
    space.each(parts, [&](int part) {
      for (Index i = panels * part / parts; i < panels * (part + 1) / parts; ++i)
        panel<2>(2 * kLanes * i);
    });
    Index column = 2 * kLanes * panels;
    for (; column + kLanes <= columns; column += kLanes) panel<1>(column);
    for (; column < columns; ++column)
      for (Index row = 0; row < rows; ++row) {
        double sum = 0;
        for (Index k = 0; k < inner; ++k)
          sum += left[row * row_stride + k * inner_stride] * right[k * columns + column];
        out[row * columns + column] = sum;
      }
  }
};

// In strips of one cache line, since a column of a large matrix would not stay in cache.
inline void transpose(const double* __restrict from, double* __restrict to, Index dim) {
  constexpr Index kStrip = 8;
  Index first = 0;
  for (; first + kStrip <= dim; first += kStrip)
    for (Index a = 0; a < dim; ++a)
      for (Index b = first; b < first + kStrip; ++b) to[a * dim + b] = from[b * dim + a];
  for (Index b = first; b < dim; ++b)
    for (Index a = 0; a < dim; ++a) to[a * dim + b] = from[b * dim + a];
}

// With T = A + iB, the packed TT† is (A + B)Aᵀ + (B − A)Bᵀ.
inline void through_state(const Sites& sites, const Outcomes& data, const Factor& factor,
                          Workspace& space) {
  const Index dim = sites.dim, used = rows_in_use(factor.parts, factor.columns, 2 * dim);
  double *mixed = space.take<double>(4 * used * dim), *packed = space.take<double>(2 * dim * dim);
  for (Index c = 0; c < used; ++c) {
    const double *a = factor.parts + 2 * c * dim, *b = a + dim;
    double* own = mixed + 2 * c * dim;
    for (Index i = 0; i < dim; ++i) own[i] = a[i] + b[i], own[dim + i] = b[i] - a[i];
  }
  Product{mixed, 1, dim, factor.parts, packed, dim, 2 * used, dim}.run(space);
  on_packed(sites, data, packed, true, space);
  clear(factor.pulled, 2 * dim * factor.columns);
  if (!data.weights) return;

  // With P the packed slope, twice the result is Pᵀ(A + B) + P(A − B) + i(Pᵀ(B − A) + P(A + B)).
  transpose(packed, packed + dim * dim, dim);
  for (Index c = 0; c < used; ++c) {
    const double *a = factor.parts + 2 * c * dim, *b = a + dim;
    double* own = mixed + 4 * c * dim;
    for (Index i = 0; i < dim; ++i) own[i] = (a[i] + b[i]) / 2, own[dim + i] = (a[i] - b[i]) / 2;
    for (Index i = 0; i < dim; ++i) own[2 * dim + i] = -own[dim + i], own[3 * dim + i] = own[i];
  }
  Product{mixed, 2 * dim, 1, packed, factor.pulled, 2 * used, 2 * dim, dim}.run(space);
}

}  // namespace jaxmlme::INSTRUCTIONS
