// The density of an apparent dwell, when every sojourn shorter than the resolution τ is missed (Hawkes,
// Jalali and Colquhoun, 1990 and 1992).
//
// The equations are written for an opening: A is the states of the dwell's own class, and F the others. The
// chain is looked at τ after each apparent edge. R(u) is the probability of each state of A a time u later,
// with no sojourn in F of τ so far. An apparent dwell of length t ≥ τ has the density matrix
//
//   G(t) = R(t − τ) E                              E = Q_AF exp(Q_FF τ)
//   R′(u) = R(u) Q_AA + ∫₀^τ R(u − v) K(v) dv      K(v) = Q_AF exp(Q_FF v) Q_FA
//
// Up to u = 2τ this delay equation has an exact solution. Beyond that, the last τ of R is carried along as
// the coefficients of Legendre polynomials, which makes it an ordinary linear equation with a matrix M. That
// needs no roots of a determinant, so it also holds for schemes that are not reversible.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <vector>

#include "macroir/dwells/exponential_table.hpp"
#include "macroir/dwells/memory_kernel.hpp"
#include "macroir/runtime/failure.hpp"

namespace macroir::dwells {

class ApparentClass {
 public:
  // Q lists the open states first, and `open_states` counts them. Sets what does not depend on the length of
  // a dwell: E, and the matrix of the probabilities of the state after the dwell,
  //
  //   T = ∫ G(t) dt = W⁻¹ E        W = −Q_AA − Q_AF ∫₀^τ exp(Q_FF v) dv Q_FA
  void start(Tape& tape, const View& Q, int open_states, bool open, double tau) {
    Q_ = Q;
    tau_ = tau;
    n_ = open ? open_states : Q.rows - open_states;
    m_ = Q.rows - n_;
    own_ = open ? 0 : m_;
    other_ = open ? n_ : 0;
    fastest_ = 0;
    for (int i = 0; i < Q.rows; ++i) fastest_ = std::max(fastest_, -Q(i, i));

    // The top row of exp(τ [Q_FF I/τ; 0 0]) is exp(Q_FF τ) and the integral divided by τ.
    const View Z = tape.zeros(2 * m_, 2 * m_);
    tape.add(Z.block(0, 0, m_, m_), Q_FF());
    Tape::add_identity(Z.block(0, m_, m_, m_), 1 / tau);
    const View top = tape.product(Q_AF(), Exponential(tape, Z, tau, fastest_).matrix().some_rows(0, m_));
    E_ = top.block(0, 0, n_, m_);
    const View W = tape.product(top.block(0, m_, n_, m_), Q_FA(), -tau);
    tape.add(W, Q_AA(), -1);
    T_ = tape.solve(W, E_);
    // T's rows add up to one, unless so few sojourns in F last τ that W is singular to round-off.
    for (int i = 0; i < n_; ++i) {
      const double total = Eigen::ArrayXd::Map(T_.row(i), m_).sum();
      if (!(std::abs(total - 1) < 1e-6)) throw Failure(Cause::unresolved, total, -1, open ? 0 : 1);
    }
  }

  const View& transitions() const { return T_; }
  double slowest() const { return sigma_; }

  // Tabulates G for dwells up to the length `longest`. With J = [I 0] picking the rows of A, and with D
  // shaped like Q and zero except for D_AF = E,
  //
  //   0 ≤ u ≤ τ     R(u) = J exp(Qu) Jᵀ
  //   τ < u ≤ 2τ    R(u) = [J, J exp(Qτ)] exp((u − τ) [Q −D; 0 Q]) [0; Jᵀ]
  //   2τ < u        R(u) = exp(σu) × the top left block of exp(Mu)
  void tabulate(Tape& tape, double longest, int terms, double critical_time = 0) {
    const int K = Q_.rows;
    kernel_.compute(tape, Q_FF(), tau_, fastest_);
    sigma_ = kernel_.slowest_root(Q_AA(), Q_AF(), Q_FA(), std::max(longest, 100 * tau_));
    const double h = kernel_.shortest_panel() / 32;

    const View J = tape.zeros(n_, K), JE = tape.zeros(K, m_);
    Tape::add_identity(J.block(0, own_, n_, n_));
    tape.add(JE.some_rows(own_, n_), E_);
    build(tape, tables_[0], J, Q_, JE, h, tau_);

    const View left = tape.zeros(n_, 2 * K), B = tape.zeros(2 * K, 2 * K), right = tape.zeros(2 * K, m_);
    tape.add(left.block(0, 0, n_, K), J);
    tape.add(left.block(0, K, n_, K), Exponential(tape, Q_, tau_, fastest_).matrix().some_rows(own_, n_));
    tape.add(B.block(0, 0, K, K), Q_);
    tape.add(B.block(K, K, K, K), Q_);
    tape.add(B.block(own_, K + other_, n_, m_), E_, -1);
    tape.add(right.some_rows(K, K), JE);
    build(tape, tables_[1], left, B, right, h, tau_);

    M_ = delay_matrix(tape, terms);
    const View identity = tape.zeros(n_, n_);
    Tape::add_identity(identity);
    // This table is used only beyond 2τ, where the spacing of the points is at least τ/16.
    critical_row_ = build(tape, tables_[2], identity, M_, E_, tau_ / 16,
                          std::max({longest - tau_, critical_time - tau_, 2 * tau_}), critical_time - tau_);
    G_ = tape.padded_zeros(std::min(n_, m_), std::max(n_, m_));
  }

  // The probability that the dwell lasts over the critical time t ≥ 3τ that tabulate() was given, and of the
  // state after it. With u = t − τ, it is
  //
  //   ∫_t^∞ G = −exp(σu) × the top left block of exp(Mu) (M + σI)⁻¹, times E
  //
  // and the result leaves out the factor exp(σu).
  View survival(Tape& tape) const {
    const View shifted = transposed() ? tape.transposed(M_) : tape.scaled(M_, 1);
    Tape::add_identity(shifted, sigma_);
    const View right = tape.zeros(M_.rows, std::max(n_, m_));
    if (transposed())
      Tape::add_identity(right.some_rows(0, n_));
    else
      tape.add(right.some_rows(0, n_), E_);
    const View C = tape.product(critical_row_, tape.solve(shifted, right), -1);
    return transposed() ? tape.transposed(C) : C;
  }

  // Where G(t) lies in the tables. They leave out a factor, whose logarithm is log_scale.
  struct Place {
    int piece;
    double log_scale;
    ExponentialTable::Stencil stencil;
  };

  MACROIR_INLINE void locate(Place& place, double t) const {
    const double u = std::max(t - tau_, 0.0);
    // Indexing by the piece spares the processor a branch that it could not predict.
    const double starts[] = {0, tau_, 0}, decays[] = {0, 0, sigma_};
    place.piece = (u > tau_) + (u > 2 * tau_);
    place.log_scale = decays[place.piece] * u;
    place.stencil = tables_[place.piece].stencil(u - starts[place.piece]);
  }

  // Interpolates G(t), for entry(), cross() and cross_rev().
  MACROIR_INLINE void look_up(const Place& place) const {
    tables_[place.piece].interpolate(G_, place.stencil);
  }

  double entry(int i, int j) const { return transposed() ? G_(j, i) : G_(i, j); }

  // out = αᵀ G. Both vectors are padded.
  MACROIR_INLINE void cross(double* out, const double* alpha) const {
    if (transposed())
      times_column(out, G_, alpha);
    else
      row_times(out, alpha, G_);
  }

  // The reverse of out = factor · αᵀ G, and of look_up(). `beta` is the adjoint of `out`.
  MACROIR_INLINE void cross_rev(double* alpha_bar, const Place& place, const double* alpha,
                                const double* beta, double factor) const {
    const double *by_row = transposed() ? beta : alpha, *by_column = transposed() ? alpha : beta;
    for (int i = 0; i < G_.rows; ++i)
      for (int j = 0; j < G_.cols; j += row_padding)
        Quad::Map(G_.bar_row(i) + j) = factor * by_row[i] * Quad::Map(by_column + j);
    tables_[place.piece].interpolate_rev(G_, place.stencil);
    if (transposed())
      row_times(alpha_bar, beta, G_, factor);
    else
      times_column(alpha_bar, G_, beta, factor);
  }

 private:
  View Q_AA() const { return Q_.block(own_, own_, n_, n_); }
  View Q_AF() const { return Q_.block(own_, other_, n_, m_); }
  View Q_FA() const { return Q_.block(other_, own_, m_, n_); }
  View Q_FF() const { return Q_.block(other_, other_, m_, m_); }

  // A table costs in proportion to its rows, so the larger class tabulates Gᵀ.
  bool transposed() const { return n_ > m_; }

  // Tabulates left · exp(Bw) · right, or its transpose. The entries that a factor lacks are zero.
  View build(Tape& tape, ExponentialTable& table, View left, View B, View right, double h, double longest,
             double kept = 0) const {
    if (transposed()) {
      const View left_transposed = tape.transposed(left);
      left = tape.transposed(right);
      B = tape.transposed(B);
      right = left_transposed;
    }
    const View whole_left = tape.zeros(left.rows, B.rows);
    tape.add(whole_left.block(0, 0, left.rows, left.cols), left);
    return table.build(tape, whole_left, Exponential(tape, B, h, fastest_), right, longest, kept);
  }

  // The row [exp(−σu) R(u), c₀ … c_{terms−1}] obeys x′ = xM, where cⱼ is the coefficient of pⱼ(v/τ) in
  // exp(−σ(u − v)) R(u − v), and pⱼ(x) is the Legendre polynomial j at 2x − 1. With • for the first block,
  //
  //   M[•,•] = Q_AA − σI            M[j,•] = ∫₀^τ pⱼ(v/τ) exp(−σv) K(v) dv
  //   M[•,i] = (−1)ⁱ (2i+1) I/τ     M[j,i] = (2i+1) I/τ if i − j is positive and odd, and otherwise its
  //   negative
  //
  // K(v) begins with Q_AF, so only the products cⱼ Q_AF matter. If F has fewer states than A, those are
  // carried instead, which makes M much smaller: the factor Q_AF moves from M[j,•] to M[•,i].
  //
  // σ only keeps the numbers in range, so the gradient treats it as a constant.
  View delay_matrix(Tape& tape, int terms) const {
    const int width = std::min(n_, m_), size = n_ + terms * width;
    const View M = tape.zeros(size, size);
    tape.add(M.block(0, 0, n_, n_), Q_AA());
    Tape::add_identity(M.block(0, 0, n_, n_), -sigma_);
    const View moments = tape.product(kernel_.legendre_moments(tape, sigma_, terms), Q_FA());
    // Dividing Q_AF by its norm keeps the entries of the row x at similar sizes.
    const double scale = norm(Q_AF());
    for (int i = 0; i < terms; ++i) {
      const double rate = (2 * i + 1) / tau_, signed_rate = i % 2 ? -rate : rate;
      const int at = n_ + i * width;
      const View into = M.block(0, at, n_, width), from = M.block(at, 0, width, n_);
      if (width < n_) {
        tape.add(into, Q_AF(), signed_rate / scale);
        tape.add(from, moments.some_rows(i * m_, m_), scale);
      } else {
        Tape::add_identity(into, signed_rate);
        tape.add_product(from, Q_AF(), moments.some_rows(i * m_, m_));
      }
      for (int j = 0; j < terms; ++j)
        Tape::add_identity(M.block(n_ + j * width, at, width, width), i > j && (i - j) % 2 ? rate : -rate);
    }
    return M;
  }

  int n_ = 0, m_ = 0;        // the numbers of states in A and in F
  int own_ = 0, other_ = 0;  // where A and F begin in Q
  double tau_ = 0, fastest_ = 0, sigma_ = 0;
  View Q_, E_, T_, M_, G_, critical_row_;
  MemoryKernel kernel_;
  std::array<ExponentialTable, 3> tables_;
};

}  // namespace macroir::dwells
