#include "macroir/filter/linear.hpp"

#include <cmath>

namespace macroir {
namespace {

// out = left · right, in rows of `width`. Entry (i, k) of the left factor is left[i·row_step + k·depth_step].
template <Write write>
void multiply_lanes(Lanes* out, int rows, int columns, int width, const Lanes* left, int row_step,
                    int depth_step, int depth, const Lanes* right) {
  tiles::dynamic<write, Packet<Lanes, Dynamic>>(
      tiles::Operands<Lanes>{out, left, right, row_step, depth_step, depth, width}, 0, rows, 0, columns);
}

// The modulus of the sum of the eigenvalues of A^(2^squarings), less those that are known to be one.
template <class Matrix>
double remaining(const Matrix& A, int squarings, int ones) {
  const int n = int(A.rows());
  if (n == 0) return 0;
  PaddedMatrix power = padded_matrix(n, n), next = power;
  power.leftCols(n) = A;
  for (int k = 0; k < squarings; ++k, power.swap(next)) multiply(next, power, power);
  return std::abs(power.diagonal().sum() - ones);
}

}  // namespace

void LinearLanes::resize(int n, int vectors) {
  n_ = n;
  groups_ = (vectors + Lanes::size - 1) / Lanes::size;
  const std::size_t size = std::size_t(groups_) * (n + 1);
  for (auto* tape : {&x_, &bar_}) tape->assign((most_steps + 1) * size, 0.0);
  for (auto* matrix : {&A_, &A_bar_}) matrix->resize((n + 1) * (n + 1));
  gain_.resize(2 * n);
  y_.resize(groups_);
}

void LinearLanes::run(const LinearSteps& steps, int first, int count) {
  const int n = n_, width = n + 1, groups = groups_;
  Lanes *const gain = gain_.data(), *const y = y_.data();
  for (int t = 0, i = first; t < count; ++t, ++i) {
    if (t == 0 || steps.table[i] != steps.table[i - 1])
      std::copy_n(&steps.tables(steps.table[i], 0), n * width, A_.data());
    Lanes* x = at(x_, t + 1);
    for (int g = 0; g < groups; ++g) y[g] = x[g * width + n];
    multiply_lanes<Write::assign>(x, groups, width, width, at(x_, t), width, 1, n, A_.data());
    std::copy_n(&steps.gains(i, 0), n, gain);
    const bool observed = steps.precision[i] != 0;
    for (int g = 0; g < groups; ++g, x += width) {
      const Lanes delta = x[n] = observed ? y[g] - x[n] : Lanes(0.0);
      MACROIR_UNROLL_SOME for (int j = 0; j < n; ++j) x[j] += delta * gain[j];
    }
  }
}

void LinearLanes::run_rev(const LinearSteps& steps, int first, int count, LinearSteps& bar) {
  const int n = n_, width = n + 1, groups = groups_;
  Lanes *const gain = gain_.data(), *const gain_bar = gain + n;
  for (int t = count - 1, end = count; t >= 0; --t) {
    const int i = first + t, table = steps.table[i];
    if (t + 1 == end)
      for (int j = 0; j < n; ++j)
        for (int k = 0; k < width; ++k) A_[k * width + j] = steps.tables(table, j * width + k);
    std::copy_n(&steps.gains(i, 0), n, gain);
    std::fill_n(gain_bar, n, 0.0);
    const Lanes* x = at(x_, t + 1);
    Lanes* x_bar = at(bar_, t + 1);
    for (int g = 0; g < groups; ++g, x += width, x_bar += width) {
      const Lanes delta = x[n];
      Lanes sum = x_bar[n];
      MACROIR_UNROLL_SOME for (int j = 0; j < n; ++j) {
        sum += x_bar[j] * gain[j];
        gain_bar[j] += x_bar[j] * delta;
      }
      x_bar[n] = -sum;  // that of ŷ
    }
    for (int j = 0; j < n; ++j) bar.gains(i, j) = gain_bar[j].sum();
    multiply_lanes<Write::assign>(at(bar_, t), groups, n, width, at(bar_, t + 1), width, 1, width, A_.data());
    if (t > 0 && steps.table[i - 1] == table) continue;
    multiply_lanes<Write::assign>(A_bar_.data(), n, width, width, at(x_, t), 1, width, (end - t) * groups,
                                  at(bar_, t + 1));
    for (int k = 0; k < n * width; ++k) bar.tables(table, k) += A_bar_[k].sum();
    end = t;
  }
}

void Repeats::start(const Layout& layout, const std::vector<int>& sweeps, const Eigen::VectorXd& x,
                    bool reverses) {
  currents_.clear();
  for (std::size_t s = 1; s < sweeps.size(); ++s) currents_.push_back(&layout.sweeps[sweeps[s]].current);
  // A spare lane has a state and currents of zero, and so stays zero.
  lanes_.resize(int(x.size()), int(currents_.size()));
  for (int s = 0; s < int(currents_.size()); ++s)
    for (int j = 0; j < x.size(); ++j) lanes_.x(0, s, j) = x[j];
  carried_bar_.assign(lanes_.at(lanes_.bar_, 0), lanes_.at(lanes_.bar_, 1));
  checkpoints_.clear();
  reverses_ = reverses;
}

void Repeats::start_rev(Eigen::VectorXd& x_bar) {
  x_bar.setZero();
  for (int g = 0; g < lanes_.groups_; ++g)
    for (int j = 0; j < lanes_.n_; ++j) x_bar[j] += carried_bar_[g * (lanes_.n_ + 1) + j].sum();
}

void Repeats::load(std::int64_t first, int count) {
  const int stride = lanes_.groups_ * (lanes_.n_ + 1) * Lanes::size;
  for (int s = 0; s < int(currents_.size()); ++s)
    currents_[s]->read(first, count, &lanes_.x(1, s, lanes_.n_), stride);
  for (int s = int(currents_.size()); s % Lanes::size; ++s)
    for (int t = 1; t <= count; ++t) lanes_.x(t, s, lanes_.n_) = 0;
}

double Repeats::squares(int t) {
  const Lanes* delta = lanes_.at(lanes_.x_, t) + lanes_.n_;
  Lanes sum = 0.0;
  for (int g = 0; g < lanes_.groups_; ++g, delta += lanes_.n_ + 1) sum += *delta * *delta;
  return sum.sum();
}

double Repeats::run(const Block& block, const LinearSteps& steps, Interrupt& interrupt) {
  Lanes* const x = lanes_.at(lanes_.x_, 0);
  const std::size_t size = carried_bar_.size();
  double misfit = 0;
  for (int first = 0; first < block.count; first += LinearLanes::most_steps) {
    const int count = std::min(block.count - first, LinearLanes::most_steps);
    if (reverses_) checkpoints_.insert(checkpoints_.end(), x, x + size);
    load(block.first + first, count);
    lanes_.run(steps, first, count);
    for (int t = 0; t < count; ++t) misfit += squares(t + 1) * steps.precision[first + t];
    std::copy_n(lanes_.at(lanes_.x_, count), size, x);
  }
  interrupt.tick(double(block.count) * size * lanes_.n_ * Lanes::size);
  return misfit;
}

void Repeats::run_rev(const Block& block, const LinearSteps& steps, LinearSteps& bar, Interrupt& interrupt) {
  const std::size_t size = carried_bar_.size(), n = lanes_.n_;
  for (int end = block.count, first; end > 0; end = first) {
    first = (end - 1) / LinearLanes::most_steps * LinearLanes::most_steps;
    const int count = end - first;
    std::copy(checkpoints_.end() - size, checkpoints_.end(), lanes_.x_.begin());
    checkpoints_.resize(checkpoints_.size() - size);
    load(block.first + first, count);
    lanes_.run(steps, first, count);
    std::copy_n(carried_bar_.data(), size, lanes_.at(lanes_.bar_, count));
    for (int t = 0; t < count; ++t) {
      bar.precision[first + t] = -squares(t + 1) / 2;
      const Lanes factor = -steps.precision[first + t], *const x = lanes_.at(lanes_.x_, t + 1);
      Lanes* const x_bar = lanes_.at(lanes_.bar_, t + 1);
      for (std::size_t delta = n; delta < size; delta += n + 1) x_bar[delta] = factor * x[delta];
    }
    lanes_.run_rev(steps, first, count, bar);
    std::copy_n(lanes_.bar_.data(), size, carried_bar_.data());
  }
  interrupt.tick(3.0 * block.count * size * n * Lanes::size);
}

int SteadyFilter::load(const Samples& current, std::int64_t first, int count) {
  y_.resize(std::max<std::size_t>(y_.size(), count));
  constexpr int stride = 256;  // so that little is read beyond a blank
  for (int done = 0; done < count; done += stride) {
    const Eigen::Map<Eigen::ArrayXd> y(&y_[done], std::min(stride, count - done));
    current.read(first + done, int(y.size()), &y_[done]);
    if (std::isnan(y.sum())) return done;
  }
  return count;
}

// Row c + 1 of out_ is [δ x⁺] of chunk c, and row 0 has the first x.
double SteadyFilter::run(const LinearSteps& step, int first, int chunks, Eigen::VectorXd& x) {
  const int n = n_, size = chunk + n;
  if (M_.size() == 0) {
    M_ = M_bar_ = padded_matrix(size, size);
    transposed_ = padded_matrix(size, n);
    lanes_.resize(n, size);
  }
  if (out_.rows() <= chunks) out_ = padded_matrix(chunks + 1, size);

  // The rows of M are the responses to each y alone, and then to each entry of x alone.
  std::fill_n(lanes_.x_.data(), lanes_.at(lanes_.x_, chunk + 1) - lanes_.x_.data(), 0.0);
  for (int i = 0; i < size; ++i) (i < chunk ? lanes_.x(i + 1, i, n) : lanes_.x(0, i, i - chunk)) = 1;
  lanes_.run(step, 0, chunk);
  for (int i = 0; i < size; ++i)
    for (int j = 0; j < size; ++j)
      M_(i, j) = j < chunk ? lanes_.x(j + 1, i, n) : lanes_.x(chunk, i, j - chunk);

  const auto y = LinearSteps::Rows::Map(&y_[first], chunks, chunk);
  multiply(out_.middleRows(1, chunks), y, M_.topRows(chunk));
  out_.row(0).segment(chunk, n) = x;
  using Deltas = Eigen::Array<double, chunk, 1>;
  Deltas squares = Deltas::Zero();
  for (int c = 0; c < chunks; ++c) {
    combine_rows<Shape<Dynamic>, Write::add>(&out_(c + 1, 0), &out_(c, chunk), &M_(chunk, 0), n, M_.cols(),
                                             M_.cols());
    squares += Deltas::Map(&out_(c + 1, 0)).square();
  }
  x = out_.row(chunks).segment(chunk, n);
  return squares.sum();
}

void SteadyFilter::run_rev(const LinearSteps& step, int first, int chunks, Eigen::VectorXd& x_bar,
                           LinearSteps& bar) {
  const int n = n_, size = chunk + n;
  const Eigen::Index width = transposed_.cols();
  if (out_bar_.rows() <= chunks) {
    out_bar_ = padded_matrix(chunks + 1, size);
    starts_bar_ = padded_matrix(chunks, n);
  }
  transposed_.leftCols(n) = M_.block(chunk, 0, n, size).transpose();
  const auto seeds = out_bar_.middleRows(1, chunks);
  out_bar_.block<Dynamic, chunk>(1, 0, chunks, chunk) =
      -step.precision[0] * out_.block<Dynamic, chunk>(1, 0, chunks, chunk);
  multiply(starts_bar_.topRows(chunks), seeds, transposed_.topRows(chunk));
  out_bar_.row(chunks).tail(width).setZero();
  out_bar_.row(chunks).segment(chunk, n) = x_bar;
  for (int c = chunks - 1; c >= 0; --c) {
    for (int j = 0; j < width; j += Lanes::size)
      Lanes::load(&starts_bar_(c, j)).store(&out_bar_(c, chunk + j));
    combine_rows<Shape<Dynamic>, Write::add>(&out_bar_(c, chunk), &out_bar_(c + 1, chunk),
                                             &transposed_(chunk, 0), n, width, width);
  }
  x_bar = out_bar_.row(0).segment(chunk, n);

  multiply(M_bar_.topRows(chunk), LinearSteps::Rows::Map(&y_[first], chunks, chunk).transpose(), seeds);
  multiply(M_bar_.bottomRows(n), out_.block(0, chunk, chunks, n).transpose(), seeds);
  std::fill_n(lanes_.bar_.data(), lanes_.at(lanes_.bar_, chunk + 1) - lanes_.bar_.data(), 0.0);
  for (int i = 0; i < size; ++i)
    for (int j = 0; j < size; ++j)
      (j < chunk ? lanes_.x_bar(j + 1, i, n) : lanes_.x_bar(chunk, i, j - chunk)) = M_bar_(i, j);
  lanes_.run_rev(step, 0, chunk, bar);
  for (int t = 1; t < chunk; ++t) bar.gains.row(0) += bar.gains.row(t);
}

// A test of the gains themselves would pass too soon where a step of the stimulus happens to leave them
// unchanged, but not their derivatives.
double steps_to_forget(LinearSteps& step, int K, bool observed, std::int64_t done) {
  const int n = step.n, squarings = std::ilogb(double(done)) - 1;
  const auto A = step.A(0);
  LinearSteps::Rows closed = A.leftCols(n);
  for (int i = 0; i < n; ++i) closed.row(i) -= A(i, n) * step.gains.row(0);
  const double left = observed
                          ? remaining(closed, squarings, 1) + remaining(A.topLeftCorner(K, K), squarings, 1)
                          : remaining(closed.bottomRightCorner(n - K, n - K), squarings, 0);
  return left < 1 ? std::ldexp(std::log(1e-15) / std::log(left), squarings) : HUGE_VAL;
}

}  // namespace macroir
