// Matrix arithmetic that is recorded as it runs, so that its reverse pass can be replayed.
//
// The tables of the dwell likelihoods and of the whole-cell circuit are long chains of sums, products and
// solves. Each operation here has its reverse beside it, and every table gets its gradient from those three.
// The one rule is that an entry must not change after an operation has read it.
#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <cmath>
#include <cstddef>
#include <vector>

#include "macroir/runtime/interrupt.hpp"
#include "macroir/simd/tape_product.hpp"

namespace macroir {

// A matrix on a tape, or a block of one. It is stored by rows, and does not own its entries.
struct View {
  double* value = nullptr;
  double* bar = nullptr;  // the adjoints, laid out like the values; null if no gradient is wanted
  int rows = 0, cols = 0;
  std::ptrdiff_t stride = 0;

  double* row(int i) const { return value + i * stride; }
  double* bar_row(int i) const { return bar + i * stride; }
  double& operator()(int i, int j) const { return row(i)[j]; }

  View block(int i, int j, int height, int width) const {
    const std::ptrdiff_t offset = i * stride + j;
    return {value + offset, bar ? bar + offset : nullptr, height, width, stride};
  }
  // The adjoints, as a matrix of their own.
  View adjoint() const { return {bar, nullptr, rows, cols, stride}; }
  View some_rows(int first, int count) const { return block(first, 0, count, cols); }
  // Rows 0, 2, 4 and so on.
  View even_rows() const { return {value, bar, (rows + 1) / 2, cols, 2 * stride}; }
  // The same entries in another number of rows. There must be no gaps between the rows.
  View reshaped(int height) const {
    const int width = int(std::ptrdiff_t(rows) * cols / height);
    return {value, bar, height, width, width};
  }
};

// C += factor · A B, or with Aᵀ in place of A. This is not recorded.
inline void multiply(const View& C, const View& A, const View& B, double factor, bool transpose_A = false) {
  const std::ptrdiff_t a_row = transpose_A ? 1 : A.stride, a_depth = transpose_A ? A.stride : 1;
  add_product(
      {C.value, A.value, B.value, C.stride, a_row, a_depth, B.stride, C.rows, B.rows, C.cols, factor});
}

// The rows that the kernels of dwells/vectors.hpp read are padded with zeros to a multiple of this.
inline constexpr int row_padding = 4;
inline int padded_width(int cols) { return (cols + row_padding - 1) / row_padding * row_padding; }

class Tape {
 public:
  // Forgets every matrix and operation, but keeps the memory for the next ones.
  void reset(bool gradient, Interrupt& interrupt) {
    gradient_ = gradient;
    interrupt_ = &interrupt;
    steps_.clear();
    chunk_ = used_ = 0;
  }

  std::size_t bytes() const {
    std::size_t entries = transpose_.size();
    for (const Eigen::VectorXd& chunk : chunks_) entries += std::size_t(chunk.size());
    return entries * sizeof(double) + steps_.capacity() * sizeof(Step);
  }

  View zeros(int rows, int cols) { return allocate(rows, cols, cols); }
  View padded_zeros(int rows, int cols) { return allocate(rows, cols, padded_width(cols)); }

  // Zeros in the shape of a matrix that is no longer needed. Its memory, which is probably still in the
  // cache, is used again unless the reverse pass will read it.
  View recycled(const View& old) {
    if (gradient_) return zeros(old.rows, old.cols);
    std::fill_n(old.value, old.rows * old.stride, 0.0);
    return old;
  }

  // A constant added to a matrix changes no derivative, so it is not recorded.
  static void add_identity(const View& C, double factor = 1) {
    for (int i = 0; i < C.rows; ++i) C(i, i) += factor;
  }

  // C += factor · A
  void add(const View& C, const View& A, double factor = 1) {
    accumulate(C, A, factor);
    record({Operation::add, C, A, {}, factor});
  }

  // C += Aᵀ
  void add_transposed(const View& C, const View& A) {
    accumulate_transposed(C, A);
    record({Operation::add_transposed, C, A, {}, 1});
  }

  // C += factor · A B
  void add_product(const View& C, const View& A, const View& B, double factor = 1) {
    multiply(C, A, B, factor);
    record({Operation::add_product, C, A, B, factor});
  }

  // Sets C, which must hold zeros, to A B divided by its largest entry, and returns that entry.
  double set_scaled_product(const View& C, const View& A, const View& B) {
    multiply(C, A, B, 1);
    double largest = 0;
    for (int i = 0; i < C.rows; ++i)
      largest = std::max(largest, *std::max_element(C.row(i), C.row(i) + C.cols));
    for (int i = 0; i < C.rows; ++i) Eigen::ArrayXd::Map(C.row(i), C.cols) /= largest;
    record({Operation::add_product, C, A, B, 1 / largest});
    return largest;
  }

  View scaled(const View& A, double factor) {
    const View C = zeros(A.rows, A.cols);
    add(C, A, factor);
    return C;
  }

  View transposed(const View& A) {
    const View C = zeros(A.cols, A.rows);
    add_transposed(C, A);
    return C;
  }

  View product(const View& A, const View& B, double factor = 1) {
    const View C = zeros(A.rows, B.cols);
    add_product(C, A, B, factor);
    return C;
  }

  // X = A⁻¹B. If A is singular, X is not finite.
  View solve(const View& A, const View& B) {
    const View X = zeros(B.rows, B.cols), scratch = zeros(A.rows, A.cols);
    accumulate(X, B, 1);
    accumulate(scratch, A, 1);
    eliminate(scratch, X);
    record({Operation::solve, X, A, B, 1});
    return X;
  }

  // Passes the adjoints of all results back to the matrices that they were computed from.
  void reverse() {
    for (auto step = steps_.rbegin(); step != steps_.rend(); ++step) {
      const View &C = step->C, &A = step->A, &B = step->B;
      switch (step->operation) {
        case Operation::add:
          accumulate(A.adjoint(), C.adjoint(), step->factor);
          break;
        case Operation::add_transposed:
          accumulate_transposed(A.adjoint(), C.adjoint());
          break;
        case Operation::add_product:
          multiply(A.adjoint(), C.adjoint(), scratch_transpose(B), step->factor);
          multiply(B.adjoint(), A, C.adjoint(), step->factor, true);
          break;
        case Operation::solve:
          solve_rev(C, A, B);
      }
    }
  }

 private:
  enum class Operation { add, add_transposed, add_product, solve };
  struct Step {
    Operation operation;
    View C, A, B;
    double factor;
  };

  static void accumulate(const View& C, const View& A, double factor) {
    if (C.stride == C.cols && A.stride == A.cols && C.rows > 1)
      return accumulate(C.reshaped(1), A.reshaped(1), factor);
    for (int i = 0; i < C.rows; ++i) add_row(C.row(i), A.row(i), C.cols, factor);
  }

  MACROIR_INLINE static void add_row(double* to, const double* from, int size, double factor) {
    using P = tiling::P;
    int j = 0;
    for (; j + P::size <= size; j += P::size)
      P::store(to + j, pmadd(P::broadcast(factor), P::load(from + j), P::load(to + j)));
    for (; j < size; ++j) to[j] += factor * from[j];
  }

  static void accumulate_transposed(const View& C, const View& A) {
    for (int i = 0; i < C.rows; ++i)
      for (int j = 0; j < C.cols; ++j) C(i, j) += A(j, i);
  }

  // Aᵀ, which is valid until the next call.
  View scratch_transpose(const View& A) {
    transpose_.resize(std::max(transpose_.size(), std::size_t(A.rows) * A.cols));
    const View T{transpose_.data(), nullptr, A.cols, A.rows, A.rows};
    for (int i = 0; i < A.rows; ++i)
      for (int j = 0; j < A.cols; ++j) T(j, i) = A(i, j);
    return T;
  }

  void multiply(const View& C, const View& A, const View& B, double factor, bool transpose_A = false) {
    macroir::multiply(C, A, B, factor, transpose_A);
    interrupt_->tick(double(C.rows) * C.cols * B.rows + 100);
  }

  // With Y = A⁻ᵀ X̄, the adjoints are B̄ += Y and Ā −= Y Xᵀ.
  void solve_rev(const View& X, const View& A, const View& B) {
    const View Y = zeros(X.rows, X.cols), scratch = zeros(A.rows, A.cols);
    accumulate(Y, X.adjoint(), 1);
    accumulate_transposed(scratch, A);
    eliminate(scratch, Y);
    accumulate(B.adjoint(), Y, 1);
    multiply(A.adjoint(), Y, scratch_transpose(X), -1);
  }

  // Replaces B by A⁻¹B, by Gaussian elimination with partial pivoting. A is overwritten.
  static void eliminate(const View& A, const View& B) {
    const int n = A.rows;
    for (int k = 0; k < n; ++k) {
      int pivot = k;
      for (int i = k + 1; i < n; ++i)
        if (std::abs(A(i, k)) > std::abs(A(pivot, k))) pivot = i;
      if (pivot != k) {
        std::swap_ranges(A.row(k), A.row(k) + n, A.row(pivot));
        std::swap_ranges(B.row(k), B.row(k) + B.cols, B.row(pivot));
      }
      for (int i = k + 1; i < n; ++i) {
        const double factor = A(i, k) / A(k, k);
        add_row(A.row(i) + k, A.row(k) + k, n - k, -factor);
        add_row(B.row(i), B.row(k), B.cols, -factor);
      }
    }
    for (int k = n - 1; k >= 0; --k) {
      for (int j = 0; j < B.cols; ++j) B(k, j) /= A(k, k);
      for (int i = 0; i < k; ++i) add_row(B.row(i), B.row(k), B.cols, -A(i, k));
    }
  }

  void record(const Step& step) {
    if (gradient_) steps_.push_back(step);
  }

  View allocate(int rows, int cols, int stride) {
    const std::size_t size = std::size_t(rows) * stride;
    double* value = take(size);
    return {value, gradient_ ? take(size) : nullptr, rows, cols, stride};
  }

  // The memory comes in chunks that never move, so a view stays valid until the next reset.
  double* take(std::size_t size) {
    const std::size_t rounded = (size + 7) / 8 * 8;
    if (used_ > 0 && used_ + rounded > std::size_t(chunks_[chunk_].size())) {
      ++chunk_;
      used_ = 0;
    }
    if (chunk_ == chunks_.size()) chunks_.emplace_back();
    if (std::size_t(chunks_[chunk_].size()) < rounded)
      chunks_[chunk_].resize(Eigen::Index(std::max<std::size_t>(rounded, 1 << 16)));
    double* start = chunks_[chunk_].data() + used_;
    used_ += rounded;
    std::fill_n(start, size, 0.0);
    return start;
  }

  bool gradient_ = false;
  Interrupt* interrupt_ = nullptr;
  std::vector<Step> steps_;
  std::vector<double> transpose_;
  std::vector<Eigen::VectorXd> chunks_;
  std::size_t chunk_ = 0, used_ = 0;
};

}  // namespace macroir
