// The decomposition Q = V Λ V⁻¹ of a rate matrix, with estimates of its round-off.
//
// The states fall into classes, within which each can reach every other. Ordered by class, Q is block
// triangular. A class that obeys detailed balance is similar to a symmetric matrix, so its eigenvalues are
// real and cheap to find. Any other class may have complex ones, and is refused.
#pragma once

#include <memory>

#include "macroir/kinetics/scheme.hpp"
#include "macroir/simd/padded.hpp"

namespace macroir {

class Eigenvectors {
 public:
  PaddedVector lambda;
  PaddedMatrix V, W;         // W = V⁻¹. The largest entry of each column of V is ±1.
  PaddedMatrix inverse_gap;  // 1 / (λ_b − λ_a) at (a, b), and zero on the diagonal

  explicit Eigenvectors(int K);
  ~Eigenvectors();

  // `rates` is Q with a zero diagonal. Returns false if some class does not obey detailed balance.
  bool decompose(const PaddedMatrix& rates);

  // These are NaN or infinite if Q is defective. The first bounds the error of V exp(Λt) W for times up to
  // `longest`. The second is the error of its derivative by the logarithm of a rate, which close eigenvalues
  // spoil first, in a gradient whose terms are `signal` times its size.
  double error(const PaddedMatrix& rates, double longest);
  double derivative_error(const PaddedMatrix& rates, const std::vector<Transition>&, double longest,
                          double signal);

 private:
  struct Workspace;
  bool balance_class(const PaddedMatrix& rates, const int* states, int size);
  int factor_class(const PaddedMatrix& rates, const int* states, int size, PaddedMatrix& X);
  bool decompose_class(const PaddedMatrix& rates, int first, int size);
  void couple_class(const PaddedMatrix& rates, int first, int size);

  int K_;
  std::unique_ptr<Workspace> work_;
};

}  // namespace macroir
