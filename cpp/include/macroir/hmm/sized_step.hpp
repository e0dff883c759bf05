// One sample of the switching Kalman filter, with its reverse.
//
// A branch is a level and a mark. It holds the probabilities p of its level's patch states, and one Gaussian
// (z, S) for the instrument. A step forms a pair from each branch and each level at which it may end:
//
//     w = Σᵢ pᵢ P[i]      g = Σᵢ pᵢ G[i] / w      z⁻ = a + g      S⁻ = B + Σᵢ pᵢ H[i] / w − ggᵀ
//     k = S⁻ column 0     v = k₀ + noise          δ = y − z⁻₀     f = exp(−δ²/2v) / √v
//     z⁺ = z⁻ + kδ/v      S⁺ = S⁻ − kkᵀ/v
//
// with a = Fz + d and B = FSFᵀ + W. The pairs that lead to one branch are merged with weights u = wf, by
// adding up u, uz⁺ and u(S⁺ + z⁺z⁺ᵀ). The end levels lie side by side in SIMD lanes, as hmm/arrangement.hpp
// lays them out. z is kept less the latest sample, so that a large baseline costs those sums no digits.
#pragma once

#include <cmath>

#include "macroir/hmm/step.hpp"

namespace macroir::hmm {

// Compiled for N states of the instrument, or for any number if N is 0.
template <int N, class Arrangement>
class SizedStep : public Step {
 public:
  explicit SizedStep(const Tables& tables)
      : Step(tables, marks, Arrangement::unchanged),
        lanes_(patch_),
        filter_states_(tables.filter_states()),
        steady_(tables.steady().begin(), tables.steady().end()),
        moved_bar_(moved_size_, Lanes(0)),
        by_mark_(belief_size_) {}

  double forward(const Table& table, const Sample& y, const Lanes* before, const Frame& frame) override {
    move(table, y, before, frame);
    const double largest = predict(table, y, before, frame);
    merge(table, y.observed, largest, before, frame);
    const double total = normalise(frame);
    constexpr double log_root_two_pi = 0.91893853320467274178;
    return y.observed ? std::log(total) + largest - log_root_two_pi : total > 0 ? 0 : NAN;
  }

  void reverse(const Table& table, const Sample& y, const Lanes* before, const Frame& frame, Lanes* bar,
               Table& table_bar) override {
    normalise_rev(y, frame, bar);
    for (int l = 0; l < lanes_.levels(); ++l) pairs_rev(table, l, before, frame, bar, table_bar);
    move_rev(table, before, bar, table_bar);
  }

 private:
  static constexpr int marks = Arrangement::rows;
  static constexpr int most = N ? N : HmmProblem::most_instrument_states;
  int size() const { return N ? N : size_; }
  int moments() const { return moments_size(size()); }
  int at(int a, int b) const { return 1 + size() + packed(size(), a, b); }  // of a second moment
  template <class T>
  T* moved(T* all, int mark, int block) const {
    return all + (mark * lanes_.blocks() + block) * moments();
  }
  Lanes* pair(const Frame& frame, int level, int block, int mark) const {
    return frame.pairs +
           std::size_t((level * lanes_.blocks() + block) * marks + mark) * (pair_scalars + 2 * size());
  }

  int block_width(int block) const { return lanes_.offset(block + 1) - lanes_.offset(block); }
  std::size_t row_start(int level, int member, int block) const {
    return std::size_t(patch_.members[level][member]) * patch_.width() + lanes_.offset(block);
  }

  // The entries of one branch, and those of a patch state's row of a table, for each pair.
  struct Branch {
    const Lanes* block;
    int level;
    MACROIR_INLINE Lanes operator[](int entry) const { return Arrangement::of_branch(block[entry], level); }
    bool is_empty() const { return Arrangement::is_empty(block, level); }
  };
  struct Row {
    const Lanes* block;
    MACROIR_INLINE Lanes operator[](int entry) const { return Arrangement::of_table(block[entry]); }
  };
  Branch branch(const Lanes* belief, int level, int mark) const {
    return {belief + mark * patch_.width() + lanes_.offset(lanes_.home(level)), level};
  }
  Branch moved_branch(const Frame& frame, int level, int mark) const {
    return {moved(frame.moved, mark, lanes_.home(level)), level};
  }

  // out = Yx, where Y is twice the derivative by a symmetric matrix whose stored entries have adjoints `bar`.
  MACROIR_INLINE void times(const Lanes* bar, const Lanes* x, Lanes* out) const {
    const int n = size();
    MACROIR_UNROLL for (int a = 0; a < n; ++a) {
      Lanes sum = bar[at(a, a)] * (x[a] + x[a]);
      MACROIR_UNROLL for (int b = 0; b < n; ++b) if (b != a) sum += bar[at(a, b)] * x[b];
      out[a] = sum;
    }
  }
  MACROIR_INLINE Lanes dot(const Lanes* x, const Lanes* y) const {
    const int n = size();
    Lanes sum = x[0] * y[0];
    MACROIR_UNROLL for (int a = 1; a < n; ++a) sum += x[a] * y[a];
    return sum;
  }

  // a and B of every branch.
  MACROIR_OUTLINE MACROIR_FLATTEN void move(const Table& table, const Sample& y, const Lanes* before,
                                            const Frame& frame) const {
    const int n = size();
    const Lanes* const F = table.F.data();
    Lanes shift[most];
    MACROIR_UNROLL for (int a = 0; a < n; ++a) {
      shift[a] =
          table.added[1 + a] - y.centre * steady_[a] + y.centre_before * dot(F + a * n, steady_.data());
    }
    for (int mark = 0; mark < marks; ++mark) {
      for (int block = 0; block < lanes_.blocks(); ++block) {
        const Lanes* const from = before + mark * patch_.width() + lanes_.offset(block);
        Lanes* const to = moved(frame.moved, mark, block);
        MACROIR_UNROLL for (int a = 0; a < n; ++a) {
          Lanes FS[most];
          MACROIR_UNROLL for (int b = 0; b < n; ++b) {
            FS[b] = F[a * n] * from[at(0, b)];
            MACROIR_UNROLL for (int c = 1; c < n; ++c) FS[b] += F[a * n + c] * from[at(c, b)];
          }
          to[1 + a] = shift[a] + dot(F + a * n, from + 1);
          MACROIR_UNROLL for (int b = a; b < n; ++b) to[at(a, b)] =
              table.added[at(a, b)] + dot(F + b * n, FS);
        }
      }
    }
  }

  // Only the noises' columns of F depend on the parameters.
  MACROIR_OUTLINE MACROIR_FLATTEN void move_rev(const Table& table, const Lanes* before, Lanes* bar,
                                                Table& table_bar) const {
    const int n = size(), D = moments();
    Lanes Ft[most * most];
    for (int a = 0; a < n; ++a)
      for (int c = 0; c < n; ++c) Ft[c * n + a] = table.F[a * n + c];
    for (int mark = 0; mark < marks; ++mark) {
      for (int block = 0; block < lanes_.blocks(); ++block) {
        const int offset = mark * patch_.width() + lanes_.offset(block);
        const Lanes *const seed = moved(moved_bar_.data(), mark, block), *const from = before + offset;
        MACROIR_UNROLL for (int c = 1; c < D; ++c) table_bar.added[c] += seed[c];
        Lanes YF[most];
        MACROIR_UNROLL for (int c = 0; c < n; ++c) {
          times(seed, Ft + c * n, YF);
          bar[offset + 1 + c] = dot(Ft + c * n, seed + 1);
          bar[offset + at(c, c)] = 0.5 * dot(Ft + c * n, YF);
          MACROIR_UNROLL for (int d = c + 1; d < n; ++d) bar[offset + at(c, d)] = dot(Ft + d * n, YF);
        }
        for (int c = filter_states_; c < n; ++c) {
          Lanes S[most], FS[most];
          for (int d = 0; d < n; ++d) S[d] = from[at(c, d)];
          for (int a = 0; a < n; ++a) FS[a] = dot(&table.F[a * n], S);
          times(seed, FS, YF);
          for (int a = 0; a < n; ++a) table_bar.F[a * n + c] += YF[a] + seed[1 + a] * from[1 + c];
        }
      }
    }
  }

  // Fills the pairs, with −δ²/2v in place of f, and returns the largest of those. A pair that is skipped and
  // one without a sample have 1/v = 0, and that of an empty branch has w = −1.
  MACROIR_OUTLINE MACROIR_FLATTEN double predict(const Table& table, const Sample& y, const Lanes* before,
                                                 const Frame& frame) const {
    const int n = size(), D = moments();
    Lanes largest = -HUGE_VAL;
    for (int l = 0; l < lanes_.levels(); ++l) {
      const int members = int(patch_.members[l].size());
      for (int mark = 0; mark < marks; ++mark) {
        const Branch p = branch(before, l, mark), own = moved_branch(frame, l, mark);
        for (int b = 0; b < lanes_.blocks(); ++b) {
          Lanes *const out = pair(frame, l, b, mark), *const g = out + pair_scalars, *const k = g + n;
          if (p.is_empty()) {
            out[density] = 0;
            out[weight] = -1;
            continue;
          }
          Lanes sum[1 + 2 * most];  // of P, G and the first column of H
          MACROIR_UNROLL for (int c = 0; c <= 2 * n; ++c) sum[c] = 0;
          for (int i = 0; i < members; ++i) {
            const Row row{&table.rows[row_start(l, i, b)]};
            const Lanes share = p[D + i];
            MACROIR_UNROLL for (int c = 0; c <= 2 * n; ++c) sum[c] += share * row[c];
          }
          const Below kept = Lanes(least_weight) < sum[0];
          const Lanes per_w = select(kept, 1 / sum[0], 0), g0 = sum[1] * per_w;
          MACROIR_UNROLL for (int a = 0; a < n; ++a) {
            g[a] = sum[1 + a] * per_w;
            k[a] = own[at(0, a)] + sum[at(0, a)] * per_w - g[a] * g0;
          }
          const Lanes delta = -(own[1] + g0);
          const Lanes per_v = y.observed ? select(kept, 1 / (k[0] + table.added[0]), 0) : Lanes(0);
          const Lanes exponent = select(kept, -0.5 * delta * delta * per_v, -HUGE_VAL);
          largest = select(largest < exponent, exponent, largest);
          out[weight] = sum[0];
          out[per_weight] = per_w;
          out[density] = exponent;
          out[precision] = per_v;
          out[error] = delta;
        }
      }
    }
    return Eigen::internal::predux_max(largest.packet);
  }

  // Adds up the pairs in the frame's belief.
  MACROIR_OUTLINE MACROIR_FLATTEN void merge(const Table& table, bool observed, double largest,
                                             const Lanes* before, const Frame& frame) {
    const int n = size(), D = moments();
    const Lanes unobserved = !observed;  // makes f one where there is no sample
    // A loop of its own lets the processor overlap the exponentials.
    for (Lanes* x = frame.pairs; x < frame.per_total; x += pair_scalars + 2 * n)
      if (x[weight].get(0) >= 0)
        x[density] = exp_negative(x[density] - largest) * sqrt(x[precision] + unobserved);
    for (int l = 0; l < lanes_.levels(); ++l) {
      const int members = int(patch_.members[l].size());
      Branch p[marks];
      for (int mark = 0; mark < marks; ++mark) p[mark] = branch(before, l, mark);
      for (int b = 0; b < lanes_.blocks(); ++b) {
        Lanes sum[moments_size(most)], f[3] = {0, 0, 0};
        MACROIR_UNROLL for (int c = 0; c < D; ++c) sum[c] = 0;
        for (int mark = 0; mark < marks; ++mark) {
          if (p[mark].is_empty()) continue;
          const Lanes *const x = pair(frame, l, b, mark), *const g = x + pair_scalars, *const k = g + n;
          const Branch own = moved_branch(frame, l, mark);
          const Lanes u = x[weight] * (f[mark] = x[density]), pull = x[error] * x[precision];
          Lanes z[most];
          MACROIR_UNROLL for (int a = 0; a < n; ++a) z[a] = own[1 + a] + g[a] + k[a] * pull;
          sum[0] += u;
          MACROIR_UNROLL for (int a = 0; a < n; ++a) {
            const Lanes gain = k[a] * x[precision];
            sum[1 + a] += u * z[a];
            MACROIR_UNROLL for (int c = a; c < n; ++c) {
              sum[at(a, c)] += u * (own[at(a, c)] + z[a] * z[c] - g[a] * g[c] - gain * k[c]);
            }
          }
        }
        // The marks share the rest: the whole of H, and the patch states.
        const int end = block_width(b);
        Lanes* const states = scratch_.data();
        for (int k = 0; k < members; ++k) {
          const Row row{&table.rows[row_start(l, k, b)]};
          const Lanes q = mixed(p, k, f);
          MACROIR_UNROLL for (int c = 1 + n; c < D; ++c) sum[c] += q * row[c];
          for (int c = D; c < end; ++c) states[c] = k ? states[c] + q * row[c] : q * row[c];
        }
        lanes_.add_to_ends(frame.belief, l, b, [&](const auto& add) {
          MACROIR_UNROLL for (int c = 0; c < D; ++c) add(c, sum[c]);
          for (int c = D; c < end; ++c) add(c, states[c]);
        });
      }
    }
  }

  // Σ f p over the marks, for one patch state.
  MACROIR_INLINE Lanes mixed(const Branch* p, int member, const Lanes* f) const {
    Lanes q = f[0] * p[0][moments() + member];
    for (int mark = 1; mark < marks; ++mark) q += f[mark] * p[mark][moments() + member];
    return q;
  }

  // The reverse of predict() and merge() for the branches of one level. The adjoints of the sums are in
  // sums_. This writes those of p to `bar`, and those of a and B to moved_bar_.
  MACROIR_OUTLINE MACROIR_FLATTEN void pairs_rev(const Table& table, int l, const Lanes* before,
                                                 const Frame& frame, Lanes* bar, Table& table_bar) {
    const int n = size(), D = moments(), members = int(patch_.members[l].size()), stride = D + members;
    std::fill_n(by_mark_.begin(), marks * stride, Lanes(0));
    Branch own[marks];
    for (int mark = 0; mark < marks; ++mark) own[mark] = branch(before, l, mark);
    for (int b = 0; b < lanes_.blocks(); ++b) {
      const Lanes* const seed = lanes_.of_ends(sums_.data(), l, b, scratch_.data());
      const int end = block_width(b);
      Lanes f[3] = {0, 0, 0}, f_bar[3] = {0, 0, 0};
      for (int mark = 0; mark < marks; ++mark) f[mark] = pair(frame, l, b, mark)[density];
      for (int k = 0; k < members; ++k) {
        const Row row{&table.rows[row_start(l, k, b)]};
        const Lanes q = mixed(own, k, f);
        Lanes *const row_bar = &table_bar.rows[row_start(l, k, b)], of_moments = 0, of_states = 0;
        MACROIR_UNROLL for (int c = 1 + n; c < D; ++c) {
          of_moments += seed[c] * row[c];
          row_bar[c] += seed[c] * q;
        }
        for (int c = D; c < end; ++c) {
          of_states += seed[c] * row[c];
          row_bar[c] += seed[c] * q;
        }
        for (int mark = 0; mark < marks; ++mark) {
          f_bar[mark] += (of_moments + of_states) * own[mark][D + k];
          by_mark_[mark * stride + D + k] += (of_moments + of_states) * f[mark];
        }
      }
      Lanes sum_bar[marks][1 + 2 * most];
      for (int mark = 0; mark < marks; ++mark) {
        if (own[mark].is_empty())
          std::fill_n(sum_bar[mark], 1 + 2 * n, Lanes(0));
        else
          pair_rev(pair(frame, l, b, mark), moved_branch(frame, l, mark), seed, f_bar[mark],
                   &by_mark_[mark * stride], sum_bar[mark], table_bar.added[0]);
      }
      for (int k = 0; k < members; ++k) {
        const Row row{&table.rows[row_start(l, k, b)]};
        Lanes *const row_bar = &table_bar.rows[row_start(l, k, b)], share[marks], p_bar[marks];
        for (int mark = 0; mark < marks; ++mark) {
          share[mark] = own[mark][D + k];
          p_bar[mark] = by_mark_[mark * stride + D + k];
        }
        MACROIR_UNROLL for (int c = 0; c <= 2 * n; ++c) {
          Lanes total = row_bar[c];
          for (int mark = 0; mark < marks; ++mark) {
            p_bar[mark] += sum_bar[mark][c] * row[c];
            total += sum_bar[mark][c] * share[mark];
          }
          row_bar[c] = total;
        }
        for (int mark = 0; mark < marks; ++mark) by_mark_[mark * stride + D + k] = p_bar[mark];
      }
    }
    for (int mark = 0; mark < marks; ++mark) {
      const Lanes* const own_bar = &by_mark_[mark * stride];
      Lanes* const to = moved(moved_bar_.data(), mark, lanes_.home(l));
      Lanes* const p_bar = bar + mark * patch_.width() + lanes_.offset(lanes_.home(l));
      MACROIR_UNROLL for (int c = 1; c < D; ++c) lanes_.of_branch_rev(to[c], l, own_bar[c]);
      for (int c = D; c < stride; ++c) lanes_.of_branch_rev(p_bar[c], l, own_bar[c]);
    }
  }

  // Adds to own_bar, the adjoint of a and B, and writes sum_bar, that of the sums in predict().
  MACROIR_INLINE void pair_rev(const Lanes* x, const Branch& own, const Lanes* seed, Lanes f_bar,
                               Lanes* own_bar, Lanes* sum_bar, Lanes& noise_bar) const {
    const int n = size(), D = moments();
    const Lanes *const g = x + pair_scalars, *const k = g + n;
    const Lanes per_v = x[precision], pull = x[error] * per_v, u = x[weight] * x[density];
    Lanes z[most], Yz[most], Yg[most], Yk[most], g_bar[most], k_bar[most];
    MACROIR_UNROLL for (int a = 0; a < n; ++a) z[a] = own[1 + a] + g[a] + k[a] * pull;
    times(seed, z, Yz);
    times(seed, g, Yg);
    times(seed, k, Yk);
    const Lanes kYk = 0.5 * dot(k, Yk) * per_v;
    Lanes u_bar = seed[0] + dot(seed + 1, z) + 0.5 * (dot(z, Yz) - dot(g, Yg)) - kYk, pull_bar = 0;
    MACROIR_UNROLL for (int c = 1 + n; c < D; ++c) {
      u_bar += seed[c] * own[c];
      own_bar[c] += seed[c] * u;
    }
    MACROIR_UNROLL for (int a = 0; a < n; ++a) {
      const Lanes z_bar = u * (seed[1 + a] + Yz[a]);
      own_bar[1 + a] += z_bar;
      g_bar[a] = z_bar - u * Yg[a];
      k_bar[a] = z_bar * pull - u * per_v * Yk[a];
      pull_bar += z_bar * k[a];
    }
    const Lanes log_f_bar = (f_bar + u_bar * x[weight]) * x[density];
    const Lanes delta_bar = pull_bar * per_v - log_f_bar * pull;
    const Lanes v_bar = (u * kYk - pull_bar * pull) * per_v + 0.5 * log_f_bar * (pull * pull - per_v);
    noise_bar += v_bar;
    k_bar[0] += v_bar;
    own_bar[1] -= delta_bar;
    g_bar[0] -= delta_bar + dot(k_bar, g);
    Lanes divided = 0;  // the adjoint of ln(1/w)
    MACROIR_UNROLL for (int a = 0; a < n; ++a) {
      g_bar[a] -= k_bar[a] * g[0];
      own_bar[at(0, a)] += k_bar[a];
      divided += g_bar[a] * g[a] + k_bar[a] * (k[a] - own[at(0, a)] + g[a] * g[0]);
      sum_bar[1 + a] = g_bar[a] * x[per_weight];
      sum_bar[at(0, a)] = k_bar[a] * x[per_weight];
    }
    sum_bar[0] = u_bar * x[density] - divided * x[per_weight];
  }

  // Turns the sums into z, S and p, and returns T.
  MACROIR_OUTLINE MACROIR_FLATTEN double normalise(const Frame& frame) const {
    const int n = size(), width = patch_.width();
    Lanes totals = 0;
    for (int mark = 0; mark < marks; ++mark)
      for (int b = 0; b < lanes_.blocks(); ++b) totals += frame.belief[mark * width + lanes_.offset(b)];
    const double total = totals.sum();
    *frame.per_total = 1 / total;
    for (int mark = 0; mark < marks; ++mark) {
      for (int b = 0; b < lanes_.blocks(); ++b) {
        Lanes* const x = frame.belief + mark * width + lanes_.offset(b);
        const Below occupied = Lanes(least) < x[0];
        const Lanes per_u = x[0] = select(occupied, 1 / x[0], 0),
                    share = select(occupied, *frame.per_total, 0);
        MACROIR_UNROLL for (int a = 0; a < n; ++a) x[1 + a] *= per_u;
        MACROIR_UNROLL for (int a = 0; a < n; ++a) {
          MACROIR_UNROLL for (int c = a; c < n; ++c) x[at(a, c)] = x[at(a, c)] * per_u - x[1 + a] * x[1 + c];
        }
        for (int c = moments(); c < block_width(b); ++c) x[c] *= share;
      }
    }
    return total;
  }

  // From the adjoint of the belief to that of the sums, in sums_.
  MACROIR_OUTLINE MACROIR_FLATTEN void normalise_rev(const Sample& y, const Frame& frame, const Lanes* bar) {
    const int n = size(), D = moments();
    Lanes spent = 0;
    for (int mark = 0; mark < marks; ++mark) {
      for (int b = 0; b < lanes_.blocks(); ++b) {
        const int offset = mark * patch_.width() + lanes_.offset(b);
        const Lanes *const x = frame.belief + offset, *const seed = bar + offset;
        Lanes *const out = &sums_[offset], Yz[most], u_bar = 0;
        times(seed, x + 1, Yz);
        MACROIR_UNROLL for (int a = 0; a < n; ++a) {
          out[1 + a] = (seed[1 + a] - Yz[a]) * x[0];
          u_bar += (0.5 * Yz[a] - seed[1 + a]) * x[1 + a];
        }
        MACROIR_UNROLL for (int c = 1 + n; c < D; ++c) {
          out[c] = seed[c] * x[0];
          u_bar -= seed[c] * x[c];
        }
        out[0] = u_bar * x[0];
        // The adjoint of a state that cannot be occupied could grow without bound.
        for (int c = D; c < block_width(b); ++c) {
          const Lanes p_bar = select(Lanes(least) < x[c], seed[c], 0);
          out[c] = p_bar * *frame.per_total;
          spent += p_bar * x[c];
        }
      }
    }
    const Lanes total_bar = (y.observed - spent.sum()) * *frame.per_total;
    for (int mark = 0; mark < marks; ++mark)
      for (int b = 0; b < lanes_.blocks(); ++b) sums_[mark * patch_.width() + lanes_.offset(b)] += total_bar;
  }

  static Lanes sqrt(Lanes x) { return Lanes::of(Eigen::internal::psqrt(x.packet)); }
  // Eigen takes a slow path if any lane underflows.
  static Lanes exp_negative(Lanes x) {
    const Below vanishes = x < Lanes(-700);
    return select(vanishes, 0, Lanes::of(Eigen::internal::pexp(select(vanishes, 0, x).packet)));
  }

  Arrangement lanes_;
  int filter_states_;
  std::vector<Lanes> steady_, moved_bar_;
  std::vector<Lanes> by_mark_;  // for one level: each mark's adjoints of a, B and p, still spread over lanes
};

}  // namespace macroir::hmm
