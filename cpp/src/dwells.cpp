#include "macroir/dwells.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "macroir/initial.hpp"

namespace macroir {
namespace {

enum class Way { forward, backward };

// Forward, out = xᵀA; backward, out = A x.
template <Way way>
void carry(const double* A, const double* x, int size, double* out) {
  for (int i = 0; i < size; ++i) {
    double sum = 0;
    for (int j = 0; j < size; ++j) sum += x[j] * (way == Way::forward ? A[j * size + i] : A[i * size + j]);
    out[i] = sum;
  }
}

// Scales x to add up to one, and returns the sum it had.
double rescale(double* x, int size) {
  const double total = std::accumulate(x, x + size, 0.0);
  for (int i = 0; total > 0 && i < size; ++i) x[i] /= total;
  return total;
}

class Walker {
 public:
  explicit Walker(const DwellChain& chain) : chain_(chain), a_(chain.states), b_(chain.states) {}

  // Takes a message from one end of dwell n to the other.
  template <Way way>
  void cross(std::int64_t n, const double* from, double* to) {
    const DwellBlock& block = chain_.blocks[chain_.block[n]];
    const int k = int(block.states.size());
    for (int i = 0; i < k; ++i) a_[i] = from[block.states[i]];
    if (chain_.given_at[n] >= 0) {
      carry<way>(chain_.given + chain_.given_at[n], a_.data(), k, b_.data());
      a_.swap(b_);
    } else if (chain_.duration[n] > 0) {
      carry<way>((way == Way::forward ? block.V : block.inverse).data(), a_.data(), k, b_.data());
      decay(block, chain_.duration[n], way == Way::forward ? 1 : -1);
      carry<way>((way == Way::forward ? block.inverse : block.V).data(), b_.data(), k, a_.data());
      // Round-off must not make a possible state impossible. Where it matters, the overlap shows it.
      for (int i = 0; i < k; ++i) a_[i] = std::max(a_[i], 1e-30);
    }
    std::fill_n(to, chain_.states, 0.0);
    for (int i = 0; i < k; ++i) to[block.states[i]] = a_[i];
  }

 private:
  void decay(const DwellBlock& block, double t, double turn) {
    for (std::size_t i = 0; i < block.rates.size(); ++i) {
      const double size = block.rates[i] == 0 ? 1 : std::exp(block.rates[i] * t);
      if (block.frequencies[i] == 0) {
        b_[i] *= size;
        continue;
      }
      const double angle = turn * block.frequencies[i] * t, c = size * std::cos(angle),
                   s = size * std::sin(angle);
      const double first = b_[i], second = b_[i + 1];
      b_[i] = c * first - s * second;
      b_[++i] = s * first + c * second;
    }
  }

  const DwellChain& chain_;
  std::vector<double> a_, b_;
};

void validate(const DwellChain& chain) {
  for (const DwellBlock& block : chain.blocks) {
    const std::size_t k = block.states.size();
    require(k <= std::size_t(chain.states) && block.rates.size() == k && block.frequencies.size() == k &&
                block.V.size() == k * k && block.inverse.size() == k * k &&
                (k == 0 || block.frequencies.back() == 0),
            "dwells: a block has the wrong size");
    for (int state : block.states)
      require(state >= 0 && state < chain.states, "dwells: a state is out of range");
  }
  std::int64_t sweeps = 0;
  for (std::int64_t n = 0; n < chain.dwells; ++n) {
    require(chain.block[n] >= 0 && std::size_t(chain.block[n]) < chain.blocks.size() &&
                chain.link[n] < chain.links,
            "dwells: an index is out of range");
    const auto k = std::int64_t(chain.blocks[chain.block[n]].states.size());
    require(chain.given_at[n] < 0 || chain.given_at[n] <= chain.given_size - k * k,
            "dwells: a matrix is out of range");
    sweeps += chain.link[n] < 0;
  }
  require(chain.dwells > 0 && chain.link[chain.dwells - 1] < 0 && sweeps == chain.sweeps,
          "dwells: the sweeps do not match");
}

}  // namespace

void pass(const DwellChain& chain, const DwellMessages& out, Interrupt& interrupt) {
  validate(chain);
  const Denormals arithmetic(Denormals::flush);
  const int K = chain.states;
  const auto link = [&](std::int64_t n) { return chain.link_matrices + std::int64_t(chain.link[n]) * K * K; };
  Walker walker(chain);
  std::vector<double> other_end(K);

  std::int64_t sweep = chain.sweeps;
  for (std::int64_t n = chain.dwells - 1; n >= 0; --n) {
    double* beta = out.beta + n * K;
    if (chain.link[n] < 0)
      std::copy_n(chain.ends + --sweep * K, K, beta);
    else
      carry<Way::backward>(link(n), other_end.data(), K, beta);
    rescale(beta, K);
    walker.cross<Way::backward>(n, beta, other_end.data());
    interrupt.tick(3.0 * K * K + 100);
  }
  for (std::int64_t n = 0; n < chain.dwells; ++n) {
    double* alpha = out.alpha + n * K;
    if (n == 0 || chain.link[n - 1] < 0)
      std::copy_n(chain.starts + sweep * K, K, alpha);
    else
      carry<Way::forward>(link(n - 1), other_end.data(), K, alpha);
    out.log_scale[n] = std::log(rescale(alpha, K));
    walker.cross<Way::forward>(n, alpha, other_end.data());
    out.overlap[n] = std::inner_product(other_end.begin(), other_end.end(), out.beta + n * K, 0.0);
    if (chain.link[n] < 0)
      out.log_scale[n] +=
          std::log(std::inner_product(other_end.begin(), other_end.end(), chain.ends + sweep++ * K, 0.0));
    interrupt.tick(3.0 * K * K + 100);
  }
}

std::vector<double> initial_occupancies(const Scheme& scheme, const Protocol& protocol,
                                        const double* parameters) {
  Kinetics kinetics(scheme, protocol);
  Initial initial(scheme);
  kinetics.set_parameters(parameters);
  std::vector<double> all;
  for (int level = 0; level < protocol.levels; ++level) {
    const Eigen::VectorXd& occupancy = initial.occupancy(kinetics, level);
    all.insert(all.end(), occupancy.data(), occupancy.data() + occupancy.size());
  }
  return all;
}

}  // namespace macroir
