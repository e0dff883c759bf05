#include "macroir/tables/eigenvectors.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

#include "macroir/tables/jacobi.hpp"

namespace macroir {

// Tarjan's algorithm for the classes. It lists each class after all those that it leads to.
class StateClasses {
 public:
  std::vector<int> states, ends;

  void find(const PaddedMatrix& rates) {
    states.clear();
    ends.clear();
    earliest_.assign(rates.rows(), unseen);
    for (int i = 0; i < rates.rows(); ++i)
      if (earliest_[i] == unseen) visit(rates, i);
  }

 private:
  static constexpr int unseen = -1, listed = std::numeric_limits<int>::max();

  void visit(const PaddedMatrix& rates, int i) {
    const int place = earliest_[i] = int(stack_.size());
    stack_.push_back(i);
    for (int j = 0; j < rates.rows(); ++j) {
      if (rates(i, j) == 0) continue;
      if (earliest_[j] == unseen) visit(rates, j);
      earliest_[i] = std::min(earliest_[i], earliest_[j]);
    }
    if (earliest_[i] < place) return;
    for (; int(stack_.size()) > place; stack_.pop_back()) {
      states.push_back(stack_.back());
      earliest_[stack_.back()] = listed;
    }
    ends.push_back(int(states.size()));
  }

  std::vector<int> earliest_, stack_;  // for each state, the lowest place on the stack that it leads back to
};

namespace {

// The largest entry, or NaN if there is one.
template <class Array>
double largest(const Array& x) {
  return x.template maxCoeff<Eigen::PropagateNaN>();
}

}  // namespace

struct Eigenvectors::Workspace {
  StateClasses classes;
  Jacobi jacobi;
  std::vector<int> reached;
  PaddedMatrix a, b;
  PaddedVector x, y, root;

  explicit Workspace(int K)
      : jacobi(K), a(padded_matrix(K, K)), b(a), x(Shape<Dynamic>::vector(K)), y(x), root(x) {}
};

Eigenvectors::Eigenvectors(int K)
    : lambda(Shape<Dynamic>::vector(K)),
      V(padded_matrix(K, K)),
      W(V),
      inverse_gap(V),
      K_(K),
      work_(std::make_unique<Workspace>(K)) {}

Eigenvectors::~Eigenvectors() = default;

bool Eigenvectors::decompose(const PaddedMatrix& rates) {
  V.setZero();
  W.setZero();
  work_->classes.find(rates);
  int first = 0;
  for (int end : work_->classes.ends) {
    if (!decompose_class(rates, first, end - first)) return false;
    if (first > 0) couple_class(rates, first, end - first);
    first = end;
  }
  PaddedVector& scale = work_->x;
  scale.setZero();
  for (int i = 0; i < K_; ++i) scale = scale.cwiseMax(V.row(i).transpose().cwiseAbs());
  for (int a = 0; a < K_; ++a) {
    W.row(a) *= scale[a];
    scale[a] = 1 / scale[a];
  }
  for (int a = 0; a < K_; ++a) {
    V.row(a).array() *= scale.transpose().array();
    // Equal eigenvalues get a huge finite number, which does no harm where it multiplies an exact zero.
    inverse_gap.row(a) = (lambda.array() - lambda[a]).inverse().min(1e100).max(-1e100);
    inverse_gap.row(a).tail(V.cols() - K_).setZero();
    inverse_gap(a, a) = 0;
  }
  return true;
}

// Sets `root` to the square root of each state's equilibrium occupancy within its class. Returns false if the
// class does not obey detailed balance.
bool Eigenvectors::balance_class(const PaddedMatrix& rates, const int* states, int size) {
  PaddedVector& root = work_->root;
  std::vector<int>& reached = work_->reached;
  root.setZero();
  root[0] = 1;
  reached.assign(1, 0);
  for (std::size_t next = 0; next < reached.size(); ++next) {
    const int i = reached[next];
    for (int j = 0; j < size; ++j) {
      if (rates(states[i], states[j]) == 0) continue;
      const double balanced = root[i] * std::sqrt(rates(states[i], states[j]) / rates(states[j], states[i]));
      if (!std::isnormal(balanced)) return false;
      if (root[j] == 0) {
        root[j] = balanced;
        reached.push_back(j);
      }
      if (!(std::abs(root[j] - balanced) < 1e-9 * balanced)) return false;
    }
  }
  return true;
}

// The class's block of Q is similar to −XᵀX. This finds X by Cholesky's method, eliminating the fastest state
// first. As in kinetics/initial.hpp, each pivot is a sum of rates, so nothing cancels. Returns the rank,
// which is one less than the size if nothing leaves the class.
int Eigenvectors::factor_class(const PaddedMatrix& rates, const int* states, int size, PaddedMatrix& X) {
  const Eigen::Index width = padded<double>(size, false);
  PaddedMatrix& inner = work_->b;  // the rates between the states that remain
  PaddedVector &outward = work_->x, &exit = work_->y;
  const PaddedVector& root = work_->root;
  inner.topLeftCorner(size, width).setZero();
  X.topLeftCorner(size, width).setZero();
  for (int i = 0; i < size; ++i) {
    outward[i] = 0;
    for (const int* to = work_->classes.states.data(); to < states; ++to) outward[i] += rates(states[i], *to);
    for (int j = 0; j < size; ++j) inner(i, j) = rates(states[i], states[j]);
    exit[i] = outward[i] + inner.row(i).head(width).sum();
  }
  for (int rank = 0; rank < size; ++rank) {
    int k = 0;
    const double pivot = exit.head(size).maxCoeff(&k), length = std::sqrt(pivot);
    if (!(pivot > 0)) return rank;
    X.row(rank).head(size) =
        inner.row(k).head(size).cwiseQuotient(root.head(size).transpose()) * (-root[k] / length);
    X(rank, k) = length;
    exit[k] = 0;
    for (int i = 0; i < size; ++i) {
      const double share = inner(i, k) / pivot;
      if (share == 0 || exit[i] == 0) continue;
      inner.row(i).head(width) += share * inner.row(k).head(width);
      inner(i, k) = inner(i, i) = 0;
      outward[i] += share * outward[k];
      exit[i] = outward[i] + inner.row(i).head(width).sum();
    }
  }
  return size;
}

// Sets the eigenvalues [first, first + size), and their block of V and W.
bool Eigenvectors::decompose_class(const PaddedMatrix& rates, int first, int size) {
  const int* const states = &work_->classes.states[first];
  if (!balance_class(rates, states, size)) return false;
  PaddedMatrix& X = work_->a;
  const PaddedVector& root = work_->root;
  const int rank = factor_class(rates, states, size, X);
  if (rank < size - 1 || !work_->jacobi.orthogonalise(X, size)) return false;
  if (rank < size)
    X.row(rank).head(size) = root.head(size);  // the equilibrium, whose eigenvalue is exactly zero
  for (int a = 0; a < size; ++a) {
    const double squared_length = X.row(a).head(size).squaredNorm();
    lambda[first + a] = a < rank ? -squared_length : 0;
    for (int i = 0; i < size; ++i) {
      V(states[i], first + a) = X(a, i) / root[i];
      W(first + a, states[i]) = X(a, i) * root[i] / squared_length;
    }
  }
  return true;
}

// Extends the eigenvectors of the earlier classes to this one, which may lead to them.
void Eigenvectors::couple_class(const PaddedMatrix& rates, int first, int size) {
  const int* const states = &work_->classes.states[first];
  PaddedMatrix &driven = work_->a, &weights = work_->b;
  driven.setZero();
  for (int i = 0; i < size; ++i)
    for (int place = 0; place < first; ++place)
      if (const int to = work_->classes.states[place]; rates(states[i], to) != 0)
        driven.row(states[i]) += rates(states[i], to) * V.row(to);
  multiply(weights.topRows(size), W.middleRows(first, size), driven);
  for (int a = 0; a < size; ++a)
    for (int b = 0; b < first; ++b)
      if (weights(a, b) != 0) weights(a, b) /= lambda[b] - lambda[first + a];
  multiply(driven.topRows(size), weights, W.topRows(first));
  W.middleRows(first, size) -= driven.topRows(size);
  for (int i = 0; i < size; ++i) {
    multiply(driven.topRows(1), V.block(states[i], first, 1, size), weights.topRows(size));
    V.row(states[i]) += driven.row(0);
  }
}

double Eigenvectors::error(const PaddedMatrix& rates, double longest) {
  PaddedMatrix &residual = work_->a, &errors = work_->b;
  PaddedVector &weight = work_->x, &lifetime = work_->y;
  for (int i = 0; i < K_; ++i) {
    residual.row(i) = -V.row(i).cwiseProduct(lambda.transpose());
    for (int j = 0; j < K_; ++j)
      if (rates(i, j) != 0) residual.row(i) += rates(i, j) * (V.row(j) - V.row(i));
  }
  weight.setZero();
  weight.head(K_) = W.cwiseAbs().rowwise().sum();
  lifetime = lambda.cwiseAbs().cwiseInverse().cwiseMin(longest);

  // W (QV − VΛ) is a false rate between two modes, which acts for as long as both last.
  multiply(errors, W, residual);
  for (int a = 0; a < K_; ++a)
    residual.row(a) = errors.row(a).cwiseAbs().cwiseProduct(lifetime.transpose().cwiseMin(lifetime[a]));
  multiply(errors, W, V);
  errors.diagonal().array() -= 1;
  for (int a = 0; a < K_; ++a) lifetime[a] = (residual.row(a) + errors.row(a).cwiseAbs()).dot(weight);
  return largest(lifetime.head(K_));
}

// A change of the rate from i to j turns eigenvector b towards a by W_ai (V_jb − V_ib) / (λ_b − λ_a). The
// reverse pass multiplies round-off by that. A rate of zero still has a derivative, and counts as slow.
double Eigenvectors::derivative_error(const PaddedMatrix& rates, const std::vector<Transition>& transitions,
                                      double longest, double signal) {
  PaddedMatrix &gaps = work_->a, &turns = work_->b;
  gaps = inverse_gap.cwiseAbs();
  for (int i = 0; i < K_; ++i) {
    work_->x.head(K_) = W.col(i).cwiseAbs();
    combine_rows<Shape<Dynamic>, Write::assign>(&turns(i, 0), work_->x.data(), gaps.data(), K_, V.cols(),
                                                V.cols());
  }
  PaddedVector& by_state = work_->y;
  by_state.setZero();
  for (const auto& [i, j, rate] : transitions)
    by_state[i] += (rates(i, j) + 1 / longest) * turns.row(i).dot((V.row(j) - V.row(i)).cwiseAbs());
  // V_jb − V_ib has round-off of its own, which acts for as long as the flux from state i lasts. That is
  // relative to the gradient itself, and not to its far larger terms.
  for (int i = 0; i < K_; ++i) {
    const auto lifetimes = lambda.head(K_).cwiseAbs().cwiseInverse().cwiseMin(longest);
    by_state[i] = signal * by_state[i] + 300 * rates.row(i).sum() * W.col(i).cwiseAbs().dot(lifetimes);
  }
  return std::numeric_limits<double>::epsilon() * largest(by_state);
}

}  // namespace macroir
