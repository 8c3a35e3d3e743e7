// Accelerated projected gradient across lanes. A member that has finished gives its lane to the
// next.
#pragma once

#include "lanes.h"

namespace jaxmlme::INSTRUCTIONS {

// The entries of a matrix, or of its transpose, that are not zero in some member.
class SparseMatrix {
 public:
  SparseMatrix(const Stack& stack, Index rows, Index columns, bool transposed, Workspace& space)
      : stack_(stack), size_(rows * columns), lines_(transposed ? columns : rows) {
    const Index length = size_ / lines_, room = lines_ * (length + kChains);
    bool* used = space.take<bool>(size_);
    clear(used, size_);
    for (Index copy = 0; copy < stack.copies; ++copy) {
      const double* matrix = stack.of(copy, size_);
      for (Index i = 0; i < size_; ++i) used[i] |= __builtin_fabs(matrix[i]) > kRounding;
    }
    starts_ = space.take<std::int32_t>(lines_ + 1), sources_ = space.take<std::int32_t>(room);
    places_ = space.take<std::uint16_t>(room);
    Index count = starts_[0] = 0;
    for (Index line = 0; line < lines_; starts_[++line] = count) {
      for (Index place = 0; place < length; ++place) {
        sources_[count] = transposed ? place * columns + line : line * columns + place;
        places_[count] = place;
        count += used[sources_[count]];
      }
      for (; count % kChains; ++count) sources_[count] = kPadding, places_[count] = 0;
    }
    shared_ = space.take<double>(count);
    for (Index i = 0; i < count; ++i) shared_[i] = entry(0, i);
    if (stack.copies > 1) own_ = space.take<Doubles>(count), clear(own_, count);
  }

  void set(Index lane, Index member) {
    for (Index i = 0; own_ && i < starts_[lines_]; ++i) own_[i][lane] = entry(member, i);
  }

  void apply(const Doubles* x, Doubles* y) const {
    own_ ? apply(own_, x, y) : apply(shared_, x, y);
  }

 private:
  static constexpr double kRounding = 1e-15;  // of an entry that should be 0, in a row of norm 1
  static constexpr int kChains = 4;           // of independent sums, to which each line is padded
  static constexpr std::int32_t kPadding = -1;

  double entry(Index member, Index i) const {
    return sources_[i] == kPadding ? 0 : stack_.of(member, size_)[sources_[i]];
  }

  template <class Entry>
  __attribute__((noinline)) void apply(const Entry* entries, const Doubles* x,
                                       Doubles* __restrict y) const {
    for (Index line = 0, i = 0; line < lines_; ++line) {
      Doubles sums[kChains] = {};
      for (const Index end = starts_[line + 1]; i < end; i += kChains)
        for (int c = 0; c < kChains; ++c) sums[c] += entries[i + c] * x[places_[i + c]];
      y[line] = sums[0] + sums[1] + (sums[2] + sums[3]);
    }
  }

  Stack stack_;
  Index size_, lines_;
  std::int32_t *starts_, *sources_;
  std::uint16_t* places_;
  double* shared_;
  Doubles* own_ = nullptr;  // a copy for each lane, if the members differ
};

// The shift that leaves the positive parts of the values with a sum of 1, by Michelot's iteration.
inline Doubles simplex_shift(const Doubles* values, int count) {
  Doubles shift = every(-__builtin_inf());
  for (int round = 0; round < count; ++round) {
    Doubles sum = every(-1), kept = {};
    for (int k = 0; k < count; ++k) {
      const Mask above = values[k] > shift;
      sum += above ? values[k] : Doubles{}, kept += above ? every(1) : Doubles{};
    }
    const Doubles next = sum / kept;
    const Mask rises = next > shift;
    if (!any(rises)) break;
    shift = rises ? next : shift;
  }
  return shift;
}

template <int D>
class Climbers {
 public:
  Climbers(const Ascent& job, Workspace& space)
      : job_(job),
        m_(job.outcomes),
        rows_(job.rows, m_, kSize, false, space),
        columns_(job.rows, m_, kSize, true, space),
        turn_({job.coordinates, 1}, kSize, kSize, false, space),
        turn_back_({job.coordinates, 1}, kSize, kSize, true, space) {
    Doubles* all = space.take<Doubles>(7 * m_);
    clear(all, 7 * m_);
    f_ = all, w_ = f_ + m_, p_ = w_ + m_, p_ahead_ = p_ + m_, p_new_ = p_ahead_ + m_;
    inverses_ = p_new_ + m_, pulls_ = inverses_ + m_;
  }

  void run() {
    for (Index lane = 0; lane < kLanes; ++lane) refill(lane);
    while (any(busy_)) {
      const Mask finished = step() & busy_;
      if (!any(finished)) continue;
      for (Index lane = 0; lane < kLanes; ++lane)
        if (finished[lane]) deliver(lane), refill(lane);
    }
  }

 private:
  static constexpr int kSize = D * D;

  void deliver(Index lane) {
    const Index member = members_[lane];
    from_lane(job_.states + member * kSize, state_, lane, kSize);
    job_.residuals[member] = __builtin_sqrt(moved_[lane]) / length_[lane];
    job_.steps[member] = steps_[lane];
  }

  // Start the next member that is needed from the maximally mixed state.
  void refill(Index lane) {
    while (next_ < job_.members && !job_.needed[next_]) ++next_;
    busy_[lane] = next_ < job_.members ? -1 : 0;
    if (!busy_[lane]) return;
    const Index member = members_[lane] = next_++;
    rows_.set(lane, member), columns_.set(lane, member);
    to_lane(f_, lane, job_.frequencies + member * m_, m_);
    to_lane(w_, lane, job_.weights + member * m_, m_);
    to_lane(p_, lane, job_.mixed + member * m_, m_);
    to_lane(p_ahead_, lane, job_.mixed + member * m_, m_);
    for (int i = 0; i < kSize; ++i) state_[i][lane] = ahead_[i][lane] = i % (D + 1) ? 0 : 1. / D;
    basis_.set_identity(lane);
    unit_trace_[lane] = job_.unit_trace[member] ? -1 : 0;
    length_[lane] = 1. / D, theta_[lane] = 1, steps_[lane] = 0;
    goal_[lane] = job_.goals[member];
  }

  // The projection of ahead + length × (R − G). One sweep from the last basis is enough for it.
  void propose(Doubles* proposal) {
    for (Index j = 0; j < m_; ++j) {
      inverses_[j] = f_[j] > 0 ? 1 / p_ahead_[j] : Doubles{};
      pulls_[j] = f_[j] * inverses_[j] - w_[j];
    }
    Doubles turned[kSize], values[D];
    columns_.apply(pulls_, turned);
    turn_back_.apply(turned, proposal);
    for (int i = 0; i < kSize; ++i) proposal[i] = ahead_[i] + length_ * proposal[i];
    Square<D> inner;
    to_basis(basis_, proposal, inner);
    sweep(inner, basis_, ~Mask{});
    for (int k = 0; k < D; ++k) values[k] = inner.re[k][k];
    const Doubles shift = unit_trace_ ? simplex_shift(values, D) : Doubles{};
    for (int k = 0; k < D; ++k) values[k] = larger(values[k] - shift, Doubles{});
    compose(basis_, values, proposal);
    turn_.apply(proposal, turned);
    rows_.apply(turned, p_new_);
  }

  // Try one step in every lane, and return the lanes that have finished.
  Mask step() {
    Doubles proposal[kSize], along = {}, curvature = {};
    propose(proposal);
    moved_ = Doubles{};
    for (int i = 0; i < kSize; ++i) {
      const Doubles move = proposal[i] - ahead_[i];
      moved_ += move * move, along += move * (proposal[i] - state_[i]);
    }
    const Doubles theta = (1 + root(1 + 4 * theta_ * theta_)) / 2;
    Doubles momentum = (theta_ - 1) / theta;
    Doubles fall = {}, overshoot = {};  // of a probability: in this step, and by its momentum
    for (Index j = 0; j < m_; ++j) {
      const Doubles change = (p_new_[j] - p_ahead_[j]) * inverses_[j];
      curvature += f_[j] * change * change;
      fall = larger(fall, -change);
      const Doubles excess = momentum * (p_[j] - p_new_[j]) - job_.most_fall * p_new_[j];
      overshoot = larger(overshoot, excess * f_[j]);
    }
    // Momentum can leave the states, and then no step is short enough. So a steep fall ends it.
    const Mask steep = fall >= job_.most_fall;
    const Mask accepted = ~steep & (length_ * curvature <= moved_);
    const Mask restarts = steep | (accepted & ((along < 0) | (overshoot > 0)));
    momentum = restarts ? Doubles{} : momentum;
    advance(accepted, steep, momentum, proposal, state_, ahead_, kSize);
    advance(accepted, steep, momentum, p_new_, p_, p_ahead_, m_);
    theta_ = restarts ? every(1) : accepted ? theta : theta_;

    const Doubles enough = larger(goal_ * length_, every(job_.least_move));
    const Mask arrived = accepted & (moved_ <= enough * enough);
    length_ *= accepted ? every(job_.growth) : every(0.5);
    steps_ += 1;
    return arrived | (steps_ >= double(job_.budget));
  }

  static void advance(Mask accepted, Mask steep, Doubles momentum, const Doubles* next,
                      Doubles* now, Doubles* ahead, Index count) {
    for (Index i = 0; i < count; ++i) {
      ahead[i] = accepted ? next[i] + momentum * (next[i] - now[i]) : steep ? now[i] : ahead[i];
      now[i] = accepted ? next[i] : now[i];
    }
  }

  const Ascent& job_;
  const Index m_;
  SparseMatrix rows_, columns_, turn_, turn_back_;
  Index next_ = 0, members_[kLanes] = {};
  Doubles *f_, *w_, *p_, *p_ahead_, *p_new_, *inverses_, *pulls_;
  Doubles state_[kSize] = {}, ahead_[kSize] = {};
  Square<D> basis_ = {};
  Doubles goal_ = {}, length_ = {}, theta_ = {}, steps_ = {}, moved_ = {};
  Mask busy_ = {}, unit_trace_ = {};
};

inline void ascend(const Ascent& job, Workspace& space) {
  if (!__builtin_memchr(job.needed, true, job.members)) return;  // before any memory is taken
  with_dimension(job.dim, [&](auto dim) { Climbers<dim.value>(job, space).run(); });
}

}  // namespace jaxmlme::INSTRUCTIONS
