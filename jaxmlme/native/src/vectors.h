// Vector types of the width that the build names, and the loops that all kernels share.
#pragma once

#include "kernels.h"

namespace jaxmlme::INSTRUCTIONS {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

typedef double Doubles __attribute__((vector_size(kVectorBytes)));
typedef float Floats __attribute__((vector_size(kVectorBytes)));
typedef std::uint64_t Bits __attribute__((vector_size(kVectorBytes)));
constexpr Index kLanes = kVectorBytes / sizeof(double);

template <class T>
struct Complex {
  T re, im;
};

inline Doubles load(const double* from) {
  Doubles value;
  __builtin_memcpy(&value, from, sizeof value);
  return value;
}

inline Floats load(const float* from) {
  Floats value;
  __builtin_memcpy(&value, from, sizeof value);
  return value;
}

inline void store(double* to, Doubles value) { __builtin_memcpy(to, &value, sizeof value); }

template <class Vector>
double total(Vector value) {
  double sum = 0;
  for (unsigned lane = 0; lane < sizeof value / sizeof value[0]; ++lane) sum += value[lane];
  return sum;
}

template <class T>
void clear(T* to, Index count) {
  __builtin_memset(static_cast<void*>(to), 0, sizeof(T) * count);
}

inline double dot(const double* a, const double* b, Index count) {
  constexpr int kChains = 4;  // independent sums, which hide the latency of an addition
  Doubles sums[kChains] = {};
  Index i = 0;
  for (; i + kChains * kLanes <= count; i += kChains * kLanes)
    for (int c = 0; c < kChains; ++c)
      sums[c] += load(a + i + c * kLanes) * load(b + i + c * kLanes);
  double sum = total(sums[0] + sums[1] + (sums[2] + sums[3]));
  for (; i < count; ++i) sum += a[i] * b[i];
  return sum;
}

inline void add_multiple(double* __restrict to, double factor, const double* from, Index count) {
  for (Index i = 0; i < count; ++i) to[i] += factor * from[i];
}

// The number of rows up to the last one that is not zero.
inline Index rows_in_use(const double* matrix, Index rows, Index length) {
  Index end = rows * length;
  while (end > 0 && matrix[end - 1] == 0) --end;
  return (end + length - 1) / length;
}

// For positive normal numbers: with x = 2^e·m and m near 1, log m = 2 artanh((m − 1)/(m + 1)).
inline Doubles logarithm(Doubles x) {
  constexpr std::uint64_t kOne = 0x3ff0000000000000, kRootHalf = 0x3fe6a09e667f3bcd;
  constexpr std::uint64_t kTwoToThe52 = 0x4330000000000000;  // its last bits count in whole steps
  const Bits biased = ((Bits)x + (kOne - kRootHalf)) >> 52;
  const Doubles exponent = (Doubles)(biased | kTwoToThe52) - (0x1p52 + 1023);
  const Doubles m = (Doubles)((Bits)x - (biased << 52) + kOne);
  const Doubles s = (m - 1) / (m + 1), s2 = s * s, s4 = s2 * s2;
  const Doubles odd = 2. / 3 + s4 * (2. / 7 + s4 * (2. / 11 + s4 * (2. / 15 + s4 * (2. / 19))));
  const Doubles even = 2 + s4 * (2. / 5 + s4 * (2. / 9 + s4 * (2. / 13 + s4 * (2. / 17))));
  return exponent * 0.6931471805599453 + s * (even + s2 * odd);
}

// Replace p by w − f/p, and return the terms of the misfit.
inline Doubles weigh(Doubles& p, Doubles f, Doubles w) {
  const Doubles one = Doubles{} + 1, expected = w * p;
  const Doubles ratio = f > 0 ? f / expected : one;
  p = f > 0 ? w - w * ratio : w;
  const Doubles terms = expected - f + f * logarithm(ratio);
  return (ratio > 0) & (ratio < __builtin_inf()) ? terms : one * __builtin_inf();
}

// Take the probabilities of one setting, and leave the coefficients of the slope in their place.
inline Doubles weigh_setting(const Outcomes& data, Index setting, Index count, double* p) {
  const Index first = setting * count;
  if (data.probabilities) __builtin_memcpy(data.probabilities + first, p, sizeof(double) * count);
  Doubles sum = {};
  if (!data.weights) return sum;
  const double* w = data.weights + first;
  if (!data.frequencies) {
    sum[0] = dot(w, p, count);
    __builtin_memcpy(p, w, sizeof(double) * count);
    return sum;
  }
  const double* f = data.frequencies + first;
  Index i = 0;
  for (; i + kLanes <= count; i += kLanes) {
    Doubles own = load(p + i);
    sum += weigh(own, load(f + i), load(w + i));
    store(p + i, own);
  }
  for (; i < count; ++i) {
    Doubles own = {p[i]};
    sum += weigh(own, Doubles{f[i]}, Doubles{w[i]});
    p[i] = own[0];
  }
  return sum;
}

}  // namespace jaxmlme::INSTRUCTIONS
