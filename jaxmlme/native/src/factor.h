// Qubit measurements of σ = TT†, which never form σ: each setting rotates a copy of T.
//
// The columns of T lie along the vector lanes. A qubit's rotation is a phase and then the real
// step (a + tb, ta − b), so all phases are applied at once and a pass takes three qubits.
#pragma once

#include "state.h"

namespace jaxmlme::INSTRUCTIONS {

// Two commuting outcomes: the basis that they share, and their weights on its two states.
struct Axis {
  double tangent, phase[2], weights[2][2];

  Axis() = default;
  explicit Axis(const double* table) {
    double bloch[2][3], squares[2];
    for (int o = 0; o < 2; ++o) {
      const double* t = table + 4 * o;
      bloch[o][0] = t[1], bloch[o][1] = t[2], bloch[o][2] = (t[0] - t[3]) / 2;
      squares[o] = dot(bloch[o], bloch[o], 3);
    }
    const int longer = squares[1] > squares[0];
    double axis[3] = {0, 0, 1};
    const double length = __builtin_sqrt(squares[longer]) * (bloch[longer][2] < 0 ? -1 : 1);
    for (int i = 0; i < 3 && length != 0; ++i) axis[i] = bloch[longer][i] / length;
    const double across = __builtin_sqrt(dot(axis, axis, 2));
    tangent = across / (1 + axis[2]);
    phase[0] = across > 0 ? axis[0] / across : 1, phase[1] = across > 0 ? axis[1] / across : 0;
    for (int o = 0; o < 2; ++o) {
      const double mean = (table[4 * o] + table[4 * o + 3]) / 2, along = dot(bloch[o], axis, 3);
      weights[o][0] = mean + along, weights[o][1] = mean - along;
    }
  }

  // From the populations of the basis to the outcomes, or back by the transpose.
  void mix(double* x, Index dim, Index stride, bool back) const {
    const double w00 = weights[0][0], w11 = weights[1][1];
    const double w01 = weights[back][!back], w10 = weights[!back][back];
    if (w00 == 1 && w11 == 1 && w01 == 0 && w10 == 0) return;
    for (Index start = 0; start < dim; start += 2 * stride)
      for (Index i = start; i < start + stride; ++i) {
        const double a = x[i], b = x[i + stride];
        x[i] = w00 * a + w01 * b, x[i + stride] = w10 * a + w11 * b;
      }
  }
};

// Up to three qubits that are rotated together.
template <class Real>
struct Pass {
  int qubits;
  Index strides[3];
  Real tangents[3];

  template <int Qubits, class Read, class Write>
  void sweep(Index dim, Read read, Write write) const {
    constexpr int kSize = 1 << Qubits;
    Index offsets[kSize] = {};
    for (int q = 0; q < Qubits; ++q)
      for (int i = 0; i < 1 << q; ++i) offsets[i + (1 << q)] = offsets[i] + strides[q];
    const Index mask = offsets[kSize - 1];
    const Real t[3] = {tangents[0], tangents[1], tangents[2]};
    for (Index k = 0; k < dim; k = (k + mask + 1) & ~mask) {
      decltype(read(0)) x[kSize];
#pragma GCC unroll 8
      for (int i = 0; i < kSize; ++i) x[i] = read(k + offsets[i]);
#pragma GCC unroll 3
      for (int q = 0; q < Qubits; ++q)
#pragma GCC unroll 8
        for (int i = 0; i < kSize; ++i) {
          if (i >> q & 1) continue;
          const auto a = x[i], b = x[i | 1 << q];
          x[i] = {a.re + t[q] * b.re, a.im + t[q] * b.im};
          x[i | 1 << q] = {t[q] * a.re - b.re, t[q] * a.im - b.im};
        }
#pragma GCC unroll 8
      for (int i = 0; i < kSize; ++i) write(k + offsets[i], x[i]);
    }
  }

  template <class Read, class Write>
  void run(Index dim, Read read, Write write) const {
    if (qubits == 0) sweep<0>(dim, read, write);
    if (qubits == 1) sweep<1>(dim, read, write);
    if (qubits == 2) sweep<2>(dim, read, write);
    if (qubits == 3) sweep<3>(dim, read, write);
  }
};

// One thread's copy of the factor, and its share of the result. A block is one vector of columns.
template <class Real, class Vector>
struct Rotator {
  using Entry = Complex<Vector>;
  Index dim, blocks;
  const Entry* factor;
  Entry *turned, *pulled;
  Complex<Real>* phases;
  Vector* populations;
  double *p, misfit;
  int qubits;
  Axis axes[kMostSites];
  Pass<Real> passes[kMostSites];
  int last;      // pass; the first and the last also read and write, so they are never the same
  double scale;  // the steps leave out their cosines

  void aim(const Site* list, const std::int32_t* choices) {
    int turning = 0;
    for (int l = 0; l < qubits; ++l) {
      axes[l] = Axis(list[l].table(choices[l]));
      turning += axes[l].tangent != 0;
    }
    last = turning > 6 ? (turning - 1) / 3 : 1;
    clear(passes, last + 1);
    phases[0] = {1, 0}, scale = 1;
    for (Index l = qubits - 1, stride = 1, placed = 0; l >= 0; --l, stride *= 2) {
      const Real re = axes[l].phase[0], im = axes[l].phase[1], t = axes[l].tangent;
      for (Index i = 0; i < stride; ++i) {
        const Complex<Real> z = phases[i];
        phases[stride + i] = {z.re * re - z.im * im, z.re * im + z.im * re};
      }
      if (axes[l].tangent == 0) continue;
      Pass<Real>& pass = passes[placed++ * (last + 1) / turning];
      pass.strides[pass.qubits] = stride, pass.tangents[pass.qubits++] = t;
      scale /= 1 + double(t) * t;
    }
  }

  void middle_passes(Entry* x) const {
    for (int i = 1; i < last; ++i)
      passes[i].run(dim, [=](Index k) { return x[k]; }, [=](Index k, Entry e) { x[k] = e; });
  }

  // Rotate each block, and add up `density` of its entries and their places as the populations.
  template <class Density>
  void rotate(Density density) const {
    Vector* sums = populations;
    const Complex<Real>* z = phases;
    clear(sums, dim);
    for (Index first = 0; first < blocks * dim; first += dim) {
      const Entry* t = factor + first;
      Entry* x = turned + first;
      const auto phased = [=](Index k) {
        return Entry{t[k].re * z[k].re - t[k].im * z[k].im, t[k].re * z[k].im + t[k].im * z[k].re};
      };
      const auto count = [=](Index k, Entry e) {
        x[k] = e, sums[k] = density(sums[k], e, first + k);
      };
      passes[0].run(dim, phased, [=](Index k, Entry e) { x[k] = e; });
      middle_passes(x);
      passes[last].run(dim, [=](Index k) { return x[k]; }, count);
    }
    for (Index k = 0; k < dim; ++k) p[k] = scale * total(sums[k]);
  }

  void rotate() const {
    rotate([](Vector sum, Entry e, Index) { return sum + e.re * e.re + e.im * e.im; });
  }

  // Rotate back `pull` of each entry, its row and its place, and add that to the result.
  template <class Pull>
  void rotate_back(Pull pull) const {
    const Complex<Real>* z = phases;
    for (Index first = (blocks - 1) * dim; first >= 0; first -= dim) {  // the last is in cache
      Entry *x = turned + first, *sums = pulled + first;
      const auto weighted = [=](Index k) { return pull(x[k], k, first + k); };
      const auto collect = [=](Index k, Entry e) {
        sums[k] = {sums[k].re + e.re * z[k].re + e.im * z[k].im,
                   sums[k].im + e.im * z[k].re - e.re * z[k].im};
      };
      passes[last].run(dim, weighted, [=](Index k, Entry e) { x[k] = e; });
      middle_passes(x);
      passes[0].run(dim, [=](Index k) { return x[k]; }, collect);
    }
  }

  void read_out() const {
    for (int l = 0; l < qubits; ++l) axes[l].mix(p, dim, dim >> (l + 1), false);
  }

  // From the outcomes' coefficients to those of the rows, which take the populations' memory.
  const Real* for_rows(double* coefficients, Index place) const {
    for (int l = 0; l < qubits; ++l) axes[l].mix(coefficients, dim, dim >> (l + 1), true);
    Real* y = reinterpret_cast<Real*>(populations) + place * dim;
    for (Index k = 0; k < dim; ++k) y[k] = scale * coefficients[k];
    return y;
  }

  void measure(const Outcomes& data, Index setting) {
    rotate();
    read_out();
    misfit += total(weigh_setting(data, setting, dim, p));
    if (!data.weights) return;
    const Real* y = for_rows(p, 0);
    rotate_back([=](Entry e, Index k, Index) { return Entry{y[k] * e.re, y[k] * e.im}; });
  }

  // With A = A₀ + a, the populations change by a*(2A₀ + a), and the pull by ya + (y − y₀)A₀.
  void correct(const Outcomes& data, Index setting, const Anchor& anchor) {
    const float* own = held(anchor, setting);
    const auto origin = [=](Index place) {
      return Entry{load(own + 4 * kLanes * place), load(own + 4 * kLanes * place + 2 * kLanes)};
    };
    rotate([=](Vector sum, Entry e, Index place) {
      const Entry a = origin(place);
      return sum + e.re * (2 * a.re + e.re) + e.im * (2 * a.im + e.im);
    });
    read_out();
    const Index first = setting * dim;
    const double *p0 = anchor.probabilities + first, *f = data.frequencies + first;
    double* change = p + dim;
    for (Index k = 0; k < dim; ++k) {
      change[k] = f[k] > 0 ? f[k] * p[k] / (p0[k] * (p0[k] + p[k])) : 0;
      p[k] += p0[k];
    }
    misfit += total(weigh_setting(data, setting, dim, p));
    const Real *y = for_rows(p, 0), *dy = for_rows(change, 1);
    rotate_back([=](Entry e, Index k, Index place) {
      const Entry a = origin(place);
      return Entry{y[k] * e.re + dy[k] * a.re, y[k] * e.im + dy[k] * a.im};
    });
  }

  float* held(const Anchor& anchor, Index setting) const {
    return anchor.turned + setting * blocks * dim * (sizeof(Entry) / sizeof(float));
  }
};

// Call `visit` with a rotator that is aimed at each setting in turn, and add up the results.
// Given an origin, the factor's difference from it is rotated, in the columns that it uses.
template <class Real, class Vector, class Visit>
double rotate_factor(const Sites& sites, const Factor& factor, const double* origin,
                     Workspace& space, Visit visit) {
  using Entry = Complex<Vector>;
  constexpr Index kWidth = sizeof(Vector) / sizeof(Real);
  Site list[kMostSites];
  list_sites(sites, list);
  const Index dim = sites.dim;
  const Index used = rows_in_use(origin ? origin : factor.parts, factor.columns, 2 * dim);
  const Index blocks = (used + kWidth - 1) / kWidth, size = blocks * dim;
  const double operations = 24. * sites.settings * size * sites.count;
  const int parts = space.parts(operations, sites.settings, 2. * sizeof(Entry) * size);

  // Between the columns and the blocks, each thread takes its share of the rows.
  const auto for_each_entry = [&](auto act) {
    space.each(parts, [&](int part) {
      for (Index c = 0; c < used; ++c)
        for (Index k = dim * part / parts; k < dim * (part + 1) / parts; ++k)
          act(2 * c * dim + k, c / kWidth * dim + k, c % kWidth);
    });
  };
  Entry* entries = space.take<Entry>(size);
  if (blocks) clear(entries + size - dim, dim);
  for_each_entry([&](Index at, Index place, Index lane) {
    entries[place].re[lane] = factor.parts[at] - (origin ? origin[at] : 0);
    entries[place].im[lane] = factor.parts[at + dim] - (origin ? origin[at + dim] : 0);
  });

  auto* rotators = space.take<Rotator<Real, Vector>>(parts);
  for (auto* own = rotators; own < rotators + parts; ++own) {
    own->dim = dim, own->blocks = blocks, own->factor = entries, own->misfit = 0;
    own->turned = space.take<Entry>(size), own->pulled = space.take<Entry>(size);
    own->phases = space.take<Complex<Real>>(dim), own->populations = space.take<Vector>(dim);
    own->p = space.take<double>(2 * dim), own->qubits = sites.count;
  }
  space.each(parts, [&](int part) {
    clear(rotators[part].pulled, size);
    for (Index setting = part; setting < sites.settings; setting += parts) {
      rotators[part].aim(list, sites.choices + setting * sites.count);
      visit(rotators[part], setting);
    }
  });
  if (!factor.pulled) return 0;

  clear(factor.pulled + 2 * dim * used, 2 * dim * (factor.columns - used));
  for_each_entry([&](Index at, Index place, Index lane) {
    double re = 0, im = 0;
    for (const auto* own = rotators; own < rotators + parts; ++own)
      re += own->pulled[place].re[lane], im += own->pulled[place].im[lane];
    factor.pulled[at] = re, factor.pulled[at + dim] = im;
  });
  double misfit = 0;
  for (const auto* own = rotators; own < rotators + parts; ++own) misfit += own->misfit;
  return misfit;
}

inline void on_factor(const Sites& sites, const Outcomes& data, const Factor& factor, bool coarse,
                      Workspace& space) {
  const auto visit = [&](auto& rotator, Index setting) { rotator.measure(data, setting); };
  *data.misfit = coarse ? rotate_factor<float, Floats>(sites, factor, nullptr, space, visit)
                        : rotate_factor<double, Doubles>(sites, factor, nullptr, space, visit);
}

inline void hold_anchor(const Sites& sites, Index columns, const Anchor& anchor, Workspace& space) {
  const auto visit = [&](auto& rotator, Index setting) {
    rotator.rotate();
    const Index bytes = rotator.blocks * rotator.dim * sizeof *rotator.turned;
    __builtin_memcpy(rotator.held(anchor, setting), rotator.turned, bytes);
  };
  rotate_factor<float, Floats>(sites, {columns, anchor.parts, nullptr}, nullptr, space, visit);
}

inline void correct(const Sites& sites, const Outcomes& data, const Factor& factor,
                    const Anchor& anchor, Workspace& space) {
  const auto visit = [&](auto& rotator, Index setting) { rotator.correct(data, setting, anchor); };
  *data.misfit = rotate_factor<float, Floats>(sites, factor, anchor.parts, space, visit);
}

}  // namespace jaxmlme::INSTRUCTIONS
