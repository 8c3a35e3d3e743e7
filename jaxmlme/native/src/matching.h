// Newton's method on ψ(u) = log tr exp(Σ u_j V†A_jV), across lanes.
#pragma once

#include "lanes.h"

namespace jaxmlme::INSTRUCTIONS {

template <int D>
class Matchers {
 public:
  Matchers(const Matching& job, Workspace& space) : job_(job), m_(job.outcomes) {
    const Index count = m_ * (2 * kSize + m_ + 5);
    constraints_ = space.take<Doubles>(count);
    clear(constraints_, count);
    scaled_ = constraints_ + m_ * kSize, hessian_ = scaled_ + m_ * kSize;
    u_ = hessian_ + m_ * m_, trial_ = u_ + m_, direction_ = trial_ + m_;
    excess_ = direction_ + m_, newton_ = excess_ + m_;
  }

  void run() {
    Index members[kLanes], count = 0;
    for (Index member = 0; member < job_.members; ++member) {
      if (job_.needed[member]) members[count++] = member;
      if (count == kLanes || (count && member + 1 == job_.members)) solve_group(members, count);
      count %= kLanes;
    }
  }

 private:
  static constexpr int kSize = D * D;

  void solve_group(const Index* members, Index count) {
    Mask running = {};
    for (Index lane = 0; lane < count; ++lane) load(lane, members[lane]), running[lane] = -1;
    clear(u_, m_), clear(direction_, m_);
    Doubles value = every(__builtin_inf()), residual = value, decrement = {}, length = every(1);
    Doubles steps = {}, state[kSize] = {};
    Mask arrived = {};
    while (any(running)) {
      for (Index j = 0; j < m_; ++j) trial_[j] = u_[j] + length * direction_[j];
      Doubles trial_state[kSize];
      const Doubles trial_value = evaluate(trial_state);
      const Doubles least_fall = job_.sufficient * length * decrement - job_.rounding;
      const Mask accepted = running & (value - trial_value >= least_fall);
      Doubles trial_residual = {};
      for (Index j = 0; j < m_; ++j) trial_residual = larger(trial_residual, magnitude(excess_[j]));
      // One step beyond the goal leaves only rounding.
      arrived |= accepted & (larger(residual, trial_residual) <= job_.goal);
      residual = accepted ? trial_residual : residual, value = accepted ? trial_value : value;
      keep(accepted, trial_, u_, m_), keep(accepted, trial_state, state, kSize);
      length = accepted ? every(1) : length / 4;
      steps += running ? every(1) : Doubles{};
      running &= ~arrived & (value > job_.impossible) & (steps < double(job_.budget));
      if (!any(running & accepted)) continue;
      find_newton_step(job_.damping * residual + job_.ridge);
      keep(accepted, newton_, direction_, m_);
      decrement = accepted ? -dot(excess_, newton_, m_) : decrement;
    }
    for (Index lane = 0; lane < count; ++lane) {
      const Index member = members[lane];
      from_lane(job_.states + member * kSize, state, lane, kSize);
      from_lane(job_.u + member * m_, u_, lane, m_);
      job_.arrived[member] = arrived[lane], job_.steps[member] = steps[lane];
    }
  }

  // A_j = scale_j·row_j − share_j·G. The columns of V off the face are zero, and no sweep turns
  // them.
  void load(Index lane, Index member) {
    const double *rows = job_.rows.of(member, m_ * kSize), *total = job_.total + member * kSize;
    for (Index j = 0; j < m_; ++j) {
      const double scale = job_.scales[member * m_ + j], share = job_.shares[member * m_ + j];
      for (int i = 0; i < kSize; ++i)
        constraints_[j * kSize + i][lane] = scale * rows[j * kSize + i] - share * total[i];
    }
    basis_.set(lane, job_.columns + member * 2 * kSize);
    for (int k = 0; k < D; ++k) {
      double norm = 0;
      for (int a = 0; a < D; ++a)
        norm += __builtin_fabs(basis_.re[a][k][lane]) + __builtin_fabs(basis_.im[a][k][lane]);
      inside_[k][lane] = norm > 0 ? -1 : 0;
    }
  }

  // ψ at the trial point. It leaves the state there, its eigenpairs, and each excess tr ρA_j.
  Doubles evaluate(Doubles* state) {
    Doubles exponent[kSize] = {};
    for (Index j = 0; j < m_; ++j)
      for (int i = 0; i < kSize; ++i) exponent[i] += trial_[j] * constraints_[j * kSize + i];
    Square<D> inner;
    to_basis(basis_, exponent, inner);
    diagonalise(inner, basis_);
    Doubles top = every(-__builtin_inf()), trace = {};
    for (int k = 0; k < D; ++k) {
      exponents_[k] = inner.re[k][k];
      top = inside_[k] ? larger(top, exponents_[k]) : top;
    }
    for (int k = 0; k < D; ++k)
      trace += weights_[k] = inside_[k] ? exponential(exponents_[k] - top) : Doubles{};
    for (int k = 0; k < D; ++k) weights_[k] /= trace;
    compose(basis_, weights_, state);
    for (Index j = 0; j < m_; ++j) excess_[j] = dot(constraints_ + j * kSize, state, kSize);
    return top + logarithm(trace) + 0 * trace;  // the last term passes a NaN on
  }

  // The Hessian is Σ_ab K_ab A_j,ab A_k,ba for the centred A, with K the divided differences.
  void find_newton_step(Doubles ridge) {
    constexpr double kClose = 1e-5;  // the mean of two such weights is their divided difference
    Doubles roots[D][D];
    for (int a = 0; a < D; ++a)
      for (int b = 0; b <= a; ++b) {
        const Doubles gap = exponents_[a] - exponents_[b], mean = (weights_[a] + weights_[b]) / 2;
        const Doubles kernel = magnitude(gap) > kClose ? (weights_[a] - weights_[b]) / gap : mean;
        roots[a][b] = roots[b][a] = root(magnitude(kernel));
      }
    for (Index j = 0; j < m_; ++j) {
      Square<D> turned;
      to_basis(basis_, constraints_ + j * kSize, turned);
      Doubles* row = scaled_ + j * kSize;
      for (int a = 0; a < D; ++a) {
        turned.re[a][a] -= excess_[j];
        for (int b = 0; b < D; ++b)
          row[a * D + b] = roots[a][b] * (turned.re[a][b] + turned.im[a][b]);
      }
      for (Index k = 0; k <= j; ++k) hessian_[j * m_ + k] = dot(row, scaled_ + k * kSize, kSize);
      hessian_[j * m_ + j] += ridge;
      newton_[j] = -excess_[j];
    }
    factorise(hessian_, m_);
    solve(hessian_, m_, newton_);
  }

  static void keep(Mask mask, const Doubles* from, Doubles* to, Index count) {
    for (Index i = 0; i < count; ++i) to[i] = mask ? from[i] : to[i];
  }

  const Matching& job_;
  const Index m_;
  Doubles *constraints_, *scaled_, *hessian_, *u_, *trial_, *direction_, *excess_, *newton_;
  Square<D> basis_ = {};
  Doubles exponents_[D], weights_[D];
  Mask inside_[D] = {};
};

inline void match(const Matching& job, Workspace& space) {
  if (!__builtin_memchr(job.needed, true, job.members)) return;  // before any memory is taken
  with_dimension(job.dim, [&](auto dim) { Matchers<dim.value>(job, space).run(); });
}

}  // namespace jaxmlme::INSTRUCTIONS
