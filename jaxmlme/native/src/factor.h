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
  Pass<Real> passes[kMostSites];
  int last;      // pass; the first and the last also read and write, so they are never the same
  double scale;  // the steps leave out their cosines

  void aim(const Axis* axes, int count) {
    int turning = 0;
    for (int l = 0; l < count; ++l) turning += axes[l].tangent != 0;
    last = turning > 6 ? (turning - 1) / 3 : 1;
    clear(passes, last + 1);
    phases[0] = {1, 0}, scale = 1;
    for (Index l = count - 1, stride = 1, placed = 0; l >= 0; --l, stride *= 2) {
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

  void rotate() const {
    Vector* sums = populations;
    const Complex<Real>* z = phases;
    clear(sums, dim);
    for (Index block = 0; block < blocks; ++block) {
      const Entry* t = factor + block * dim;
      Entry* x = turned + block * dim;
      const auto phased = [=](Index k) {
        return Entry{t[k].re * z[k].re - t[k].im * z[k].im, t[k].re * z[k].im + t[k].im * z[k].re};
      };
      const auto count = [=](Index k, Entry e) {
        x[k] = e, sums[k] = sums[k] + e.re * e.re + e.im * e.im;
      };
      passes[0].run(dim, phased, [=](Index k, Entry e) { x[k] = e; });
      middle_passes(x);
      passes[last].run(dim, [=](Index k) { return x[k]; }, count);
    }
    for (Index k = 0; k < dim; ++k) p[k] = scale * total(sums[k]);
  }

  void rotate_back() const {
    Real* y = reinterpret_cast<Real*>(populations);
    const Complex<Real>* z = phases;
    for (Index k = 0; k < dim; ++k) y[k] = scale * p[k];
    for (Index block = blocks - 1; block >= 0; --block) {  // the last is still in cache
      Entry *x = turned + block * dim, *sums = pulled + block * dim;
      const auto weighted = [=](Index k) { return Entry{y[k] * x[k].re, y[k] * x[k].im}; };
      const auto collect = [=](Index k, Entry e) {
        sums[k] = {sums[k].re + e.re * z[k].re + e.im * z[k].im,
                   sums[k].im + e.im * z[k].re - e.re * z[k].im};
      };
      passes[last].run(dim, weighted, [=](Index k, Entry e) { x[k] = e; });
      middle_passes(x);
      passes[0].run(dim, [=](Index k) { return x[k]; }, collect);
    }
  }

  void visit(const Sites& sites, const Site* list, const Outcomes& data, Index setting) {
    const int n = sites.count;
    Axis axes[kMostSites];
    for (int l = 0; l < n; ++l) axes[l] = Axis(list[l].table(sites.choices[setting * n + l]));
    aim(axes, n);
    rotate();
    for (int l = 0; l < n; ++l) axes[l].mix(p, dim, dim >> (l + 1), false);
    misfit += total(weigh_setting(data, setting, dim, p));
    if (!data.weights) return;
    for (int l = 0; l < n; ++l) axes[l].mix(p, dim, dim >> (l + 1), true);
    rotate_back();
  }
};

template <class Real, class Vector>
void rotate_factor(const Sites& sites, const Outcomes& data, const Factor& factor,
                   Workspace& space) {
  using Entry = Complex<Vector>;
  constexpr Index kWidth = sizeof(Vector) / sizeof(Real);
  Site list[kMostSites];
  list_sites(sites, list);
  const Index dim = sites.dim, used = rows_in_use(factor.parts, factor.columns, 2 * dim);
  const Index blocks = (used + kWidth - 1) / kWidth, size = blocks * dim;
  Entry* entries = space.take<Entry>(size);
  clear(entries, size);
  for (Index c = 0; c < used; ++c)
    for (Index k = 0; k < dim; ++k) {
      Entry& entry = entries[c / kWidth * dim + k];
      entry.re[c % kWidth] = factor.parts[2 * c * dim + k];
      entry.im[c % kWidth] = factor.parts[(2 * c + 1) * dim + k];
    }

  const double operations = 24. * sites.settings * size * sites.count;
  const int parts = space.parts(operations, sites.settings, 2. * sizeof(Entry) * size);
  auto* rotators = space.take<Rotator<Real, Vector>>(parts);
  for (auto* own = rotators; own < rotators + parts; ++own) {
    own->dim = dim, own->blocks = blocks, own->factor = entries, own->misfit = 0;
    own->turned = space.take<Entry>(size), own->pulled = space.take<Entry>(size);
    own->phases = space.take<Complex<Real>>(dim), own->populations = space.take<Vector>(dim);
    own->p = space.take<double>(dim);
  }
  space.each(parts, [&](int part) {
    clear(rotators[part].pulled, size);
    for (Index setting = part; setting < sites.settings; setting += parts)
      rotators[part].visit(sites, list, data, setting);
  });

  *data.misfit = 0;
  clear(factor.pulled, 2 * dim * factor.columns);
  for (const auto* own = rotators; own < rotators + parts; ++own) {
    *data.misfit += own->misfit;
    for (Index c = 0; c < used; ++c)
      for (Index k = 0; k < dim; ++k) {
        const Entry& entry = own->pulled[c / kWidth * dim + k];
        factor.pulled[2 * c * dim + k] += entry.re[c % kWidth];
        factor.pulled[(2 * c + 1) * dim + k] += entry.im[c % kWidth];
      }
  }
}

inline void on_factor(const Sites& sites, const Outcomes& data, const Factor& factor, bool coarse,
                      Workspace& space) {
  if (coarse) return rotate_factor<float, Floats>(sites, data, factor, space);
  rotate_factor<double, Doubles>(sites, data, factor, space);
}

}  // namespace jaxmlme::INSTRUCTIONS
