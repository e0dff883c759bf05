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
// adding up u, uz⁺ and u(S⁺ + z⁺z⁺ᵀ). The end levels lie side by side in SIMD lanes, as hmm/patch.hpp lays
// them out. z is kept less the latest sample, so that a large baseline costs those sums no digits.
#pragma once

#include <cmath>

#include "macroir/hmm/tables.hpp"

namespace macroir::hmm {

// What one step leaves for its reverse. Each member points into one array.
struct Frame {
  Lanes* belief;   // after the step: a row for each mark, in which the first moment is 1 / Σu, or 0 if empty
  Lanes* moved;    // [mark][block]: a and B, laid out as moments
  Lanes* pairs;    // [level][block][mark]: see Pair
  Lanes* scalars;  // 1 / T in the first, where T is the sum of all u
};

// The places in a pair. g and k follow.
enum Pair { weight, per_weight, density, precision, error, pair_scalars };

// The centres are what was taken off z before the step, and what is taken off after it.
struct Sample {
  bool observed;
  double centre_before, centre;
};

class Step {
 public:
  Step(const Tables& tables, int marks)
      : patch_(tables.patch()),
        steady_(tables.steady()),
        filter_states_(tables.filter_states()),
        size_(tables.size()),
        marks_(marks),
        moved_bar_(std::size_t(marks_) * patch_.blocks() * moments_size(size_), Lanes(0)),
        sums_(std::size_t(marks_) * patch_.width()),
        chosen_(patch_.width()) {
    for (int lane = 0; lane < Lanes::size; ++lane) lane_.set(lane, lane);
  }
  virtual ~Step() = default;

  int mark_count() const { return marks_; }
  int unchanged() const { return marks_ / 2; }  // the mark of a branch that stayed at its level
  std::size_t belief_size() const { return std::size_t(marks_) * patch_.width(); }
  std::size_t frame_size() const { return belief_size() + moved_bar_.size() + pairs_size() + 1; }
  Frame frame(Lanes* at) const {
    Lanes* const pairs = at + belief_size() + moved_bar_.size();
    return {at, at + belief_size(), pairs, pairs + pairs_size()};
  }
  Lanes* pair(const Frame& frame, int level, int block, int mark) const {
    return frame.pairs +
           std::size_t((level * patch_.blocks() + block) * marks_ + mark) * (pair_scalars + 2 * size_);
  }
  bool is_empty(const Lanes* belief, int level, int mark) const {
    return patch_.get(belief + mark * patch_.width(), level, 0) == 0;
  }

  // Returns the sample's log-likelihood.
  virtual double forward(const Table&, const Sample&, const Lanes* before, const Frame&) = 0;

  // Turns `bar` from the adjoint of the frame's belief into that of `before`, and adds to the table's.
  virtual void reverse(const Table&, const Sample&, const Lanes* before, const Frame&, Lanes* bar,
                       Table& table_bar) = 0;

  // Kim's (1994) smoother. `beta` is laid out as a belief, and holds the likelihood of the later samples for
  // each branch and patch state. This writes each level's probability, and takes beta one step back.
  void smooth(const Table& table, const Lanes* before, const Frame& frame, Lanes* beta, double* probability) {
    const int D = moments_size(size_), width = patch_.width();
    double total = 0;
    for (int l = 0; l < patch_.levels(); total += probability[l++]) {
      probability[l] = 0;
      for (int mark = 0; mark < marks_; ++mark)
        for (int k = D; k < D + int(patch_.members[l].size()); ++k)
          probability[l] +=
              patch_.get(frame.belief + mark * width, l, k) * patch_.get(beta + mark * width, l, k);
    }
    for (int l = 0; l < patch_.levels(); ++l) probability[l] /= total;
    const Lanes scale = frame.scalars[0] / total;
    for (std::size_t c = 0; c < belief_size(); ++c) sums_[c] = std::exchange(beta[c], 0) * scale;
    for (int l = 0; l < patch_.levels(); ++l) {
      for (int b = 0; b < patch_.blocks(); ++b) {
        const Lanes* const next = choose(l, b);
        for (int k = 0; k < int(patch_.members[l].size()); ++k) {
          const Lanes* const row = table_row(table, l, k, b);
          Lanes sum = 0;
          for (int c = D; c < block_width(b); ++c) sum += row[c] * next[c];
          for (int mark = 0; mark < marks_; ++mark) {
            if (!(patch_.get(before + mark * width, l, D + k) > least) || is_empty(before, l, mark)) continue;
            Lanes* const out = beta + mark * width;
            patch_.set(out, l, D + k,
                       patch_.get(out, l, D + k) + (sum * pair(frame, l, b, mark)[density]).sum());
          }
        }
      }
    }
  }

 protected:
  static constexpr double least_weight = 1e-200;  // of a pair
  static constexpr double least = 1e-280;         // of anything else that is divided by

  std::size_t pairs_size() const {
    return std::size_t(patch_.levels()) * patch_.blocks() * marks_ * (pair_scalars + 2 * size_);
  }
  int block_width(int block) const { return patch_.offset[block + 1] - patch_.offset[block]; }
  template <class T>
  MACROIR_INLINE auto table_row(T& table, int level, int member, int block) const
      -> decltype(table.rows.data()) {
    return table.rows.data() + std::size_t(patch_.members[level][member]) * patch_.width() +
           patch_.offset[block];
  }

  // The mark with which every end level of a block is entered from this level, or −1 if they differ.
  int common_mark(int level, int block) const {
    const int home = level / Lanes::size;
    return marks_ == 1 || block > home ? 0 : block < home ? 2 : -1;
  }
  // One in the lanes of the level's own block that are entered with this mark, and zero in the others.
  Lanes mask(int level, int mark) const {
    const Lanes own = level % Lanes::size, above = select(own < lane_, 1, 0),
                below = select(lane_ < own, 1, 0);
    return mark == 0 ? above : mark == 2 ? below : 1 - above - below;
  }
  // The block of sums_ that a level's pairs lead to, with each lane from the row of its own mark.
  const Lanes* choose(int level, int block) {
    const Lanes* const first = &sums_[patch_.offset[block]];
    const int width = patch_.width();
    if (const int mark = common_mark(level, block); mark >= 0) return first + mark * width;
    const Lanes masks[] = {mask(level, 0), mask(level, 1), mask(level, 2)};
    for (int c = 0, end = block_width(block); c < end; ++c)
      chosen_[c] = masks[0] * first[c] + masks[1] * first[width + c] + masks[2] * first[2 * width + c];
    return chosen_.data();
  }

  const Patch& patch_;
  const std::vector<double>& steady_;
  int filter_states_, size_, marks_;
  Lanes lane_;  // each lane's number
  std::vector<Lanes> moved_bar_, sums_, chosen_;
};

// Compiled for N states of the instrument, or for any number if N is 0.
template <int N, int marks>
class SizedStep : public Step {
 public:
  explicit SizedStep(const Tables& tables) : Step(tables, marks), by_mark_(belief_size()) {}

  double forward(const Table& table, const Sample& y, const Lanes* before, const Frame& frame) override {
    move(table, y, before, frame);
    const double largest = predict(table, y, before, frame);
    merge(table, largest, before, frame);
    const double total = normalise(frame);
    constexpr double log_root_two_pi = 0.91893853320467274178;
    return y.observed ? std::log(total) + largest - log_root_two_pi : total > 0 ? 0 : NAN;
  }

  void reverse(const Table& table, const Sample& y, const Lanes* before, const Frame& frame, Lanes* bar,
               Table& table_bar) override {
    normalise_rev(y, frame, bar);
    for (int l = 0; l < patch_.levels(); ++l) pairs_rev(table, l, before, frame, bar, table_bar);
    move_rev(table, before, bar, table_bar);
  }

 private:
  static constexpr int most = N ? N : HmmProblem::most_instrument_states;
  int size() const { return N ? N : size_; }
  int moments() const { return moments_size(size()); }
  int at(int a, int b) const { return 1 + size() + packed(size(), a, b); }  // of a second moment
  template <class T>
  T* moved(T* all, int mark, int block) const {
    return all + (mark * patch_.blocks() + block) * moments();
  }
  Lanes* pair(const Frame& frame, int level, int block, int mark) const {
    return frame.pairs +
           std::size_t((level * patch_.blocks() + block) * marks + mark) * (pair_scalars + 2 * size());
  }

  // The entries of one branch, each in all lanes.
  struct Branch {
    const Lanes* block;
    int lane;
    MACROIR_INLINE Lanes operator[](int entry) const { return block[entry].get(lane); }
  };
  Branch branch(const Lanes* belief, int level, int mark) const {
    return {belief + mark * patch_.width() + patch_.offset[level / Lanes::size], level % Lanes::size};
  }
  Branch moved_branch(const Frame& frame, int level, int mark) const {
    return {moved(frame.moved, mark, level / Lanes::size), level % Lanes::size};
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
    for (int a = 0; a < n; ++a) {
      shift[a] = table.added[1 + a] - y.centre * steady_[a];
      for (int c = 0; c < n; ++c) shift[a] += F[a * n + c] * (y.centre_before * steady_[c]);
    }
    for (int mark = 0; mark < marks; ++mark) {
      for (int block = 0; block < patch_.blocks(); ++block) {
        const Lanes* const from = before + mark * patch_.width() + patch_.offset[block];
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
      for (int block = 0; block < patch_.blocks(); ++block) {
        const int offset = mark * patch_.width() + patch_.offset[block];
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
  // one without a sample have 1/v = 0.
  MACROIR_OUTLINE MACROIR_FLATTEN double predict(const Table& table, const Sample& y, const Lanes* before,
                                                 const Frame& frame) const {
    const int n = size(), D = moments();
    Lanes largest = -HUGE_VAL;
    for (int l = 0; l < patch_.levels(); ++l) {
      const int members = int(patch_.members[l].size());
      for (int mark = 0; mark < marks; ++mark) {
        const Branch p = branch(before, l, mark), own = moved_branch(frame, l, mark);
        for (int b = 0; b < patch_.blocks(); ++b) {
          Lanes *const out = pair(frame, l, b, mark), *const g = out + pair_scalars, *const k = g + n;
          if (is_empty(before, l, mark)) {
            out[density] = -HUGE_VAL;
            out[precision] = 0;
            continue;
          }
          Lanes sum[1 + 2 * most];  // of P, G and the first column of H
          MACROIR_UNROLL for (int c = 0; c <= 2 * n; ++c) sum[c] = 0;
          for (int i = 0; i < members; ++i) {
            const Lanes *const row = table_row(table, l, i, b), share = p[D + i];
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
    frame.scalars[0] = y.observed ? 0 : 1;  // merge() adds this to 1/v, to make f one without a sample
    return Eigen::internal::predux_max(largest.packet);
  }

  // Adds up the pairs in the frame's belief.
  MACROIR_OUTLINE MACROIR_FLATTEN void merge(const Table& table, double largest, const Lanes* before,
                                             const Frame& frame) {
    const int n = size(), D = moments(), width = patch_.width();
    std::fill_n(frame.belief, belief_size(), Lanes(0));
    // A loop of its own lets the processor overlap the exponentials.
    for (Lanes* x = frame.pairs; x < frame.scalars; x += pair_scalars + 2 * n)
      x[density] = exp_negative(x[density] - largest) * sqrt(x[precision] + frame.scalars[0]);
    for (int l = 0; l < patch_.levels(); ++l) {
      const int members = int(patch_.members[l].size());
      Branch p[marks];
      for (int mark = 0; mark < marks; ++mark) p[mark] = branch(before, l, mark);
      for (int b = 0; b < patch_.blocks(); ++b) {
        Lanes sum[moments_size(most)], f[3] = {0, 0, 0};
        MACROIR_UNROLL for (int c = 0; c < D; ++c) sum[c] = 0;
        for (int mark = 0; mark < marks; ++mark) {
          if (is_empty(before, l, mark)) continue;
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
        Lanes* const states = chosen_.data();
        for (int k = 0; k < members; ++k) {
          const Lanes *const row = table_row(table, l, k, b), q = mixed(p, k, f);
          MACROIR_UNROLL for (int c = 1 + n; c < D; ++c) sum[c] += q * row[c];
          for (int c = D; c < end; ++c) states[c] = k ? states[c] + q * row[c] : q * row[c];
        }
        const int common = common_mark(l, b);
        for (int mark = std::max(common, 0); mark <= (common < 0 ? 2 : common); ++mark) {
          Lanes* const to = frame.belief + mark * width + patch_.offset[b];
          const Lanes share = common < 0 ? mask(l, mark) : Lanes(1);
          MACROIR_UNROLL for (int c = 0; c < D; ++c) to[c] += share * sum[c];
          for (int c = D; c < end; ++c) to[c] += share * states[c];
        }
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
    for (int b = 0; b < patch_.blocks(); ++b) {
      const Lanes* const seed = choose(l, b);
      const int end = block_width(b);
      Lanes f[3] = {0, 0, 0}, f_bar[3] = {0, 0, 0};
      for (int mark = 0; mark < marks; ++mark) f[mark] = pair(frame, l, b, mark)[density];
      for (int k = 0; k < members; ++k) {
        const Lanes *const row = table_row(table, l, k, b), q = mixed(own, k, f);
        Lanes *const row_bar = table_row(table_bar, l, k, b), of_moments = 0, of_states = 0;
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
        if (is_empty(before, l, mark))
          std::fill_n(sum_bar[mark], 1 + 2 * n, Lanes(0));
        else
          pair_rev(pair(frame, l, b, mark), moved_branch(frame, l, mark), seed, f_bar[mark],
                   &by_mark_[mark * stride], sum_bar[mark], table_bar.added[0]);
      }
      for (int k = 0; k < members; ++k) {
        const Lanes* const row = table_row(table, l, k, b);
        Lanes *const row_bar = table_row(table_bar, l, k, b), share[marks], p_bar[marks];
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
      Lanes* const to = moved(moved_bar_.data(), mark, l / Lanes::size);
      MACROIR_UNROLL for (int c = 1; c < D; ++c) to[c].set(l % Lanes::size, own_bar[c].sum());
      for (int c = D; c < stride; ++c) patch_.set(bar + mark * patch_.width(), l, c, own_bar[c].sum());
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
      for (int b = 0; b < patch_.blocks(); ++b) totals += frame.belief[mark * width + patch_.offset[b]];
    const double total = totals.sum();
    frame.scalars[0] = 1 / total;
    for (int mark = 0; mark < marks; ++mark) {
      for (int b = 0; b < patch_.blocks(); ++b) {
        Lanes* const x = frame.belief + mark * width + patch_.offset[b];
        const Below occupied = Lanes(least) < x[0];
        const Lanes per_u = x[0] = select(occupied, 1 / x[0], 0),
                    share = select(occupied, frame.scalars[0], 0);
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
      for (int b = 0; b < patch_.blocks(); ++b) {
        const int offset = mark * patch_.width() + patch_.offset[b];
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
          out[c] = p_bar * frame.scalars[0];
          spent += p_bar * x[c];
        }
      }
    }
    const Lanes total_bar = (y.observed - spent.sum()) * frame.scalars[0];
    for (int mark = 0; mark < marks; ++mark)
      for (int b = 0; b < patch_.blocks(); ++b) sums_[mark * patch_.width() + patch_.offset[b]] += total_bar;
  }

  static Lanes sqrt(Lanes x) { return Lanes::of(Eigen::internal::psqrt(x.packet)); }
  static Lanes exp_negative(Lanes x) {
    return select(x < Lanes(-700), 0, Lanes::of(Eigen::internal::pexp(x.packet)));
  }

  std::vector<Lanes> by_mark_;  // for one level: each mark's adjoints of a, B and p, still spread over lanes
};

}  // namespace macroir::hmm
