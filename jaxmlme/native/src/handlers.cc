// The kernels as XLA's foreign calls: check the shapes, then call the fastest set that runs here.
// An empty array stands for one that is absent.
#include "kernels.h"
#include "pool.h"

#define EXPORT extern "C" __attribute__((visibility("default")))

namespace jaxmlme {
namespace {

namespace ffi = xla::ffi;
using Reals = ffi::Buffer<ffi::F64>;
using Integers = ffi::Buffer<ffi::S32>;
using Singles = ffi::Buffer<ffi::F32>;
using Matrix = ffi::Buffer<ffi::C128>;
using Flag = ffi::Buffer<ffi::PRED>;
using Shapes = ffi::Span<const std::int64_t>;
using Thresholds = ffi::Span<const double>;
template <class T>
using Out = ffi::Result<T>;

const Kernels* chosen = &portable::kKernels;
const Kernels* narrow = chosen;  // with at most four lanes, as idle ones only crowd the cache

const Kernels* for_members(Index members) { return members > 4 ? chosen : narrow; }

struct Misshapen {};

void require(bool condition) {
  if (!condition) throw Misshapen{};
}

template <class Buffer>
double* optional(const Buffer& buffer, Index size) {
  if (!buffer.element_count()) return nullptr;
  require(Index(buffer.element_count()) == size);
  return static_cast<double*>(buffer.untyped_data());
}

template <class Buffer>
double* exactly(const Buffer& buffer, Index size) {
  require(buffer.element_count());
  return optional(buffer, size);
}

template <class Work>
ffi::Error guarded(ffi::ThreadPool pool, const Work& work) {
  try {
    PoolWorkspace space(pool);
    work(space);
    return ffi::Error::Success();
  } catch (const Misshapen&) {
    return ffi::Error::InvalidArgument("The arguments of a jaxmlme kernel do not match.");
  } catch (const std::bad_alloc&) {
    return ffi::Error(ffi::ErrorCode::kResourceExhausted, "A jaxmlme kernel ran out of memory.");
  }
}

Sites sites_of(Shapes shapes, Reals tables, Integers choices, Integers order) {
  const int count = shapes.size() / 3;
  const Index settings = order.element_count();
  require(0 < count && count <= kMostSites && Index(choices.element_count()) == settings * count);
  Index dim = 1, outcomes = 1, entries = 0;
  for (int l = 0; l < count; ++l) {
    const Index povms = shapes[3 * l], k = shapes[3 * l + 1], d = shapes[3 * l + 2];
    dim *= d, outcomes *= k, entries += povms * k * d * d;
    const std::int32_t* own = choices.typed_data() + l;
    for (Index s = 0; s < settings; ++s) require(0 <= own[s * count] && own[s * count] < povms);
  }
  const std::int32_t* places = order.typed_data();
  for (Index s = 0; s < settings; ++s) require(0 <= places[s] && places[s] < settings);
  return {count,  settings, shapes.begin(), exactly(tables, entries), choices.typed_data(),
          places, dim,      outcomes};
}

Outcomes outcomes_of(const Sites& sites, Reals f, Reals w, Reals p, Reals misfit) {
  const Index m = sites.settings * sites.outcomes;
  return {optional(f, m), optional(w, m), optional(p, m), exactly(misfit, 1)};
}

ffi::Error on_state(ffi::ThreadPool pool, Shapes shapes, Reals tables, Integers choices,
                    Integers order, Reals f, Reals w, Out<Reals> misfit, Out<Reals> p, Matrix state,
                    Out<Matrix> slope) {
  return guarded(pool, [&](Workspace& space) {
    const Sites sites = sites_of(shapes, tables, choices, order);
    const Index size = sites.dim * sites.dim;
    require(!w.element_count() == !slope->element_count());
    chosen->on_state(sites, outcomes_of(sites, f, w, *p, *misfit), optional(state, size),
                     optional(*slope, size), space);
  });
}

void require_qubits(const Sites& sites) {
  for (int l = 0; l < sites.count; ++l)
    require(sites.shapes[3 * l + 1] == 2 && sites.shapes[3 * l + 2] == 2);
}

ffi::Error on_factor(ffi::ThreadPool pool, Shapes shapes, Reals tables, Integers choices,
                     Integers order, Reals f, Reals w, Out<Reals> misfit, Out<Reals> p, bool rotate,
                     Reals parts, Flag coarse, Out<Reals> pulled) {
  return guarded(pool, [&](Workspace& space) {
    const Sites sites = sites_of(shapes, tables, choices, order);
    const Outcomes data = outcomes_of(sites, f, w, *p, *misfit);
    const Index columns = parts.element_count() / (2 * sites.dim), size = 2 * sites.dim * columns;
    const Factor factor = {columns, exactly(parts, size), exactly(*pulled, size)};
    if (!rotate) return chosen->through_state(sites, data, factor, space);
    require_qubits(sites);
    require(coarse.element_count() == 1);
    chosen->on_factor(sites, data, factor, *coarse.typed_data(), space);
  });
}

Anchor anchor_of(const Sites& sites, Index columns, Reals origin, const double* p, Singles turned) {
  require_qubits(sites);
  const Index room = (columns + kAnchorColumns - 1) / kAnchorColumns * kAnchorColumns;
  require(Index(turned.element_count()) == sites.settings * 2 * sites.dim * room);
  return {exactly(origin, 2 * sites.dim * columns), p, turned.typed_data()};
}

ffi::Error hold_anchor(ffi::ThreadPool pool, Shapes shapes, Reals tables, Integers choices,
                       Integers order, Reals origin, Out<Singles> turned) {
  return guarded(pool, [&](Workspace& space) {
    const Sites sites = sites_of(shapes, tables, choices, order);
    const Index columns = origin.element_count() / (2 * sites.dim);
    chosen->hold_anchor(sites, columns, anchor_of(sites, columns, origin, nullptr, *turned), space);
  });
}

ffi::Error correct(ffi::ThreadPool pool, Shapes shapes, Reals tables, Integers choices,
                   Integers order, Reals f, Reals w, Out<Reals> misfit, Out<Reals> p,
                   Singles turned, Reals origin, Reals known, Reals parts, Out<Reals> change) {
  return guarded(pool, [&](Workspace& space) {
    const Sites sites = sites_of(shapes, tables, choices, order);
    const Outcomes data = outcomes_of(sites, f, w, *p, *misfit);
    require(data.frequencies && data.weights);
    const Index size = parts.element_count(), columns = size / (2 * sites.dim);
    const double* p0 = exactly(known, sites.settings * sites.dim);
    const Factor factor = {columns, exactly(parts, 2 * sites.dim * columns),
                           exactly(*change, size)};
    chosen->correct(sites, data, factor, anchor_of(sites, columns, origin, p0, turned), space);
  });
}

// The results take the places of the first arguments, which are therefore not named.
ffi::Error descend(ffi::ThreadPool pool, Reals, Reals, Reals, Reals, Reals, Reals, Reals, Reals,
                   Reals metric, Reals new_gradient, Reals step, Out<Reals> point,
                   Out<Reals> gradient, Out<Reals> direction, Out<Reals> moves, Out<Reals> changes,
                   Out<Reals> curvatures, Out<Reals> inverse, Out<Reals> scalars) {
  return guarded(pool, [&](Workspace& space) {
    const Index k = curvatures->element_count(), n = point->element_count();
    const Index rows = metric.element_count();
    const double length = *exactly(step, 1);
    double* numbers = exactly(*scalars, 4);
    require(k && rows && n % rows == 0 && numbers[3] >= 0);
    if (!(length >= 0)) return;
    const Index place = Index(numbers[3]++) % k;
    chosen->descend(
        {k, rows, n / rows, place, metric.typed_data(), exactly(new_gradient, n), length,
         point->typed_data(), exactly(*gradient, n), exactly(*direction, n), exactly(*moves, k * n),
         exactly(*changes, k * n), curvatures->typed_data(), exactly(*inverse, k * k), numbers},
        space);
  });
}

Strings strings_of(Integers table, Matrix columns) {
  require(columns.dimensions().size() == 2 && columns.element_count());
  const Index dim = columns.dimensions()[0], count = table.element_count() / 4;
  require(count && (dim & (dim - 1)) == 0);
  const Term* terms = reinterpret_cast<const Term*>(table.typed_data());
  for (const Term* term = terms; term < terms + count; ++term) {
    require(0 <= term->flips && term->flips < dim && 0 <= term->signs && term->signs < dim);
    require(0 <= term->power && term->power < 4 && 0 <= term->place && term->place < count);
  }
  return {dim, count, terms};
}

ffi::Error sum_series(ffi::ThreadPool pool, Integers table, Matrix columns, Integers degree,
                      Reals weights, Reals coefficients, Out<Reals> last_square,
                      Out<Matrix> result) {
  return guarded(pool, [&](Workspace& space) {
    const Strings strings = strings_of(table, columns);
    require(degree.element_count() == 1);
    const Index last = *degree.typed_data(), size = columns.element_count();
    require(1 <= last && last < Index(coefficients.element_count()));
    chosen->sum_series(
        strings,
        {exactly(weights, strings.count), coefficients.typed_data(), last, size / strings.dim,
         exactly(columns, size), exactly(*result, size), exactly(*last_square, 1)},
        space);
  });
}

ffi::Error measure_columns(ffi::ThreadPool pool, Integers table, Matrix columns, Out<Reals> means) {
  return guarded(pool, [&](Workspace& space) {
    const Strings strings = strings_of(table, columns);
    const Index size = columns.element_count(), width = size / strings.dim;
    chosen->measure_columns(strings, width, exactly(columns, size),
                            exactly(*means, strings.count * width), space);
  });
}

// A result of this size, with zeros for the members that are not needed.
template <class Buffer>
auto cleared(Out<Buffer>& result, Index size) {
  require(Index(result->element_count()) == size);
  std::fill_n(result->typed_data(), size, 0);
  return result->typed_data();
}

Index levels_of(Index entries) {
  for (Index dim = 2; dim <= kMostLevels; ++dim)
    if (dim * dim == entries) return dim;
  throw Misshapen{};
}

Stack stack_of(Reals arrays, Index members, Index size) {
  const Index copies = Index(arrays.element_count()) == size ? 1 : members;
  return {exactly(arrays, copies * size), copies};
}

ffi::Error eigenpairs(ffi::ThreadPool pool, Matrix matrices, Out<Reals> values,
                      Out<Matrix> vectors) {
  return guarded(pool, [&](Workspace&) {
    const Index size = matrices.element_count(), rows = values->element_count();
    require(rows);
    const Index dim = levels_of((size / rows) * (size / rows));
    chosen->eigenpairs({rows / dim, dim, exactly(matrices, rows * dim), values->typed_data(),
                        exactly(*vectors, size)});
  });
}

ffi::Error ascend(ffi::ThreadPool pool, Index budget, Thresholds limits, Flag needed, Reals rows,
                  Flag unit_trace, Out<Integers> steps, Reals coordinates, Reals f, Reals w,
                  Reals mixed, Reals goals, Out<Reals> states, Out<Reals> residuals) {
  return guarded(pool, [&](Workspace& space) {
    const Index members = needed.element_count();
    require(members && limits.size() == 3 && Index(unit_trace.element_count()) == members);
    const Index m = f.element_count() / members, size = states->element_count() / members;
    require(m <= UINT16_MAX);
    for_members(members)->ascend(
        {members, levels_of(size), m, budget, limits[0], limits[1], limits[2],
         stack_of(rows, members, m * size), exactly(coordinates, size * size),
         exactly(f, members * m), exactly(w, members * m), exactly(mixed, members * m),
         exactly(goals, members), unit_trace.typed_data(), needed.typed_data(),
         cleared(states, members * size), cleared(residuals, members), cleared(steps, members)},
        space);
  });
}

ffi::Error match(ffi::ThreadPool pool, Index budget, Thresholds limits, Flag needed, Reals rows,
                 Matrix columns, Out<Integers> steps, Out<Flag> arrived, Reals scales, Reals shares,
                 Reals total, Out<Reals> states, Out<Reals> u) {
  return guarded(pool, [&](Workspace& space) {
    const Index members = needed.element_count();
    require(members && limits.size() == 6);
    const Index m = u->element_count() / members, size = states->element_count() / members;
    for_members(members)->match({members,
                                 levels_of(size),
                                 m,
                                 budget,
                                 limits[0],
                                 limits[1],
                                 limits[2],
                                 limits[3],
                                 limits[4],
                                 limits[5],
                                 stack_of(rows, members, m * size),
                                 exactly(scales, members * m),
                                 exactly(shares, members * m),
                                 exactly(total, members * size),
                                 exactly(columns, members * size),
                                 needed.typed_data(),
                                 cleared(states, members * size),
                                 cleared(u, members * m),
                                 cleared(arrived, members),
                                 cleared(steps, members)},
                                space);
  });
}

ffi::Error leverages(ffi::ThreadPool pool, Matrix bases, Reals rows, Reals roots, Reals scales,
                     Out<Reals> result) {
  return guarded(pool, [&](Workspace& space) {
    require(scales.element_count() && scales.dimensions().size());
    const Index m = scales.dimensions().back(), members = scales.element_count() / m;
    const Index size = roots.element_count() / members;
    for_members(members)->leverages({members, levels_of(size), m, stack_of(rows, members, m * size),
                                     exactly(bases, members * size), exactly(roots, members * size),
                                     scales.typed_data(), exactly(*result, members * m)},
                                    space);
  });
}

// Add so many real arguments, and then so many real results.
template <int Arguments, int Results, class Binding>
auto with_reals(Binding&& binding) {
  if constexpr (Arguments > 0) {
    return with_reals<Arguments - 1, Results>(std::move(binding).template Arg<Reals>());
  } else if constexpr (Results > 1) {
    return with_reals<0, Results - 1>(std::move(binding).template Ret<Reals>());
  } else {
    return std::move(binding).template Ret<Reals>();
  }
}

auto bind_sites() {
  auto start = ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Attr<Shapes>("shapes");
  return std::move(start).Arg<Reals>().Arg<Integers>().Arg<Integers>();
}

auto bind_data() { return with_reals<2, 2>(bind_sites()); }

auto bind_strings() {
  return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Arg<Integers>().Arg<Matrix>();
}

auto bind_lanes() {
  auto start = ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Attr<std::int64_t>("budget");
  return std::move(start).Attr<Thresholds>("thresholds").Arg<Flag>().Arg<Reals>();
}

XLA_FFI_DEFINE_HANDLER(kOnState, on_state, bind_data().Arg<Matrix>().Ret<Matrix>());
XLA_FFI_DEFINE_HANDLER(kOnFactor, on_factor,
                       bind_data().Attr<bool>("rotate").Arg<Reals>().Arg<Flag>().Ret<Reals>());
XLA_FFI_DEFINE_HANDLER(kAnchor, hold_anchor, bind_sites().Arg<Reals>().Ret<Singles>());
XLA_FFI_DEFINE_HANDLER(kCorrect, correct, (with_reals<3, 1>(bind_data().Arg<Singles>())));
XLA_FFI_DEFINE_HANDLER(kDescend, descend,
                       (with_reals<11, 8>(ffi::Ffi::Bind().Ctx<ffi::ThreadPool>())));
XLA_FFI_DEFINE_HANDLER(kSeries, sum_series,
                       (with_reals<2, 1>(bind_strings().Arg<Integers>()).Ret<Matrix>()));
XLA_FFI_DEFINE_HANDLER(kMeans, measure_columns, bind_strings().Ret<Reals>());
XLA_FFI_DEFINE_HANDLER(
    kEigenpairs, eigenpairs,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Arg<Matrix>().Ret<Reals>().Ret<Matrix>());
XLA_FFI_DEFINE_HANDLER(kAscend, ascend,
                       (with_reals<5, 2>(bind_lanes().Arg<Flag>().Ret<Integers>())));
XLA_FFI_DEFINE_HANDLER(kMatch, match,
                       (with_reals<3, 2>(bind_lanes().Arg<Matrix>().Ret<Integers>().Ret<Flag>())));
XLA_FFI_DEFINE_HANDLER(kLeverages, leverages,
                       (with_reals<3, 1>(ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Arg<Matrix>())));

}  // namespace

EXPORT XLA_FFI_Error* jaxmlme_on_state(XLA_FFI_CallFrame* frame) { return kOnState(frame); }
EXPORT XLA_FFI_Error* jaxmlme_on_factor(XLA_FFI_CallFrame* frame) { return kOnFactor(frame); }
EXPORT XLA_FFI_Error* jaxmlme_anchor(XLA_FFI_CallFrame* frame) { return kAnchor(frame); }
EXPORT XLA_FFI_Error* jaxmlme_correct(XLA_FFI_CallFrame* frame) { return kCorrect(frame); }
EXPORT XLA_FFI_Error* jaxmlme_descend(XLA_FFI_CallFrame* frame) { return kDescend(frame); }
EXPORT XLA_FFI_Error* jaxmlme_series(XLA_FFI_CallFrame* frame) { return kSeries(frame); }
EXPORT XLA_FFI_Error* jaxmlme_means(XLA_FFI_CallFrame* frame) { return kMeans(frame); }
EXPORT XLA_FFI_Error* jaxmlme_eigenpairs(XLA_FFI_CallFrame* frame) { return kEigenpairs(frame); }
EXPORT XLA_FFI_Error* jaxmlme_ascend(XLA_FFI_CallFrame* frame) { return kAscend(frame); }
EXPORT XLA_FFI_Error* jaxmlme_match(XLA_FFI_CallFrame* frame) { return kMatch(frame); }
EXPORT XLA_FFI_Error* jaxmlme_leverages(XLA_FFI_CallFrame* frame) { return kLeverages(frame); }

EXPORT const char* jaxmlme_sources() { return SOURCES_DIGEST; }

// Choose the widest instruction set that runs here, with vectors of at most so many bits. Name it.
EXPORT const char* jaxmlme_choose([[maybe_unused]] int most_bits) {
#ifdef WITH_AVX
  if (most_bits >= 512 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl")) {
    chosen = &avx512::kKernels, narrow = &avx2::kKernels;
    return "AVX-512";
  }
  if (most_bits >= 256 && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    chosen = narrow = &avx2::kKernels;
    return "AVX2";
  }
#endif
  chosen = narrow = &portable::kKernels;
  return "portable";
}

}  // namespace jaxmlme
