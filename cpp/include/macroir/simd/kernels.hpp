// Linear algebra on small padded matrices. Eigen's general product is not used, because at these sizes it
// spends most of its time copying the factors into blocks.
// In every function, `out` must not be one of the factors.
#pragma once

#include "macroir/simd/tiles.hpp"

namespace macroir {

template <class Vector>
MACROIR_INLINE tiles::Outer<typename Vector::Scalar> outer(const Vector& x, const Vector& y) {
  return {x.data(), y.data()};
}

// out = A B + plus. Meanwhile `upcoming` is fetched into the cache.
template <Write write = Write::assign, class Matrix>
MACROIR_INLINE void product(Matrix& out, const Matrix& A, const Matrix& B,
                            tiles::Outer<typename Matrix::Scalar> plus = {},
                            const Matrix* upcoming = nullptr) {
  tiles::product<write, tiles::Result::matrix>(out.data(), A.data(), A.cols(), 1, B, plus, upcoming);
}

// out = Aᵀ B + plus
template <Write write = Write::assign, class Matrix>
MACROIR_INLINE void transposed_product(Matrix& out, const Matrix& A, const Matrix& B,
                                       tiles::Outer<typename Matrix::Scalar> plus = {}) {
  tiles::product<write, tiles::Result::matrix>(out.data(), A.data(), 1, A.cols(), B, plus);
}

// out = Aᵀ x
template <Write write = Write::assign, class Matrix, class Vector>
MACROIR_INLINE void transposed_product(Vector& out, const Matrix& A, const Vector& x) {
  tiles::product<write, tiles::Result::row>(out.data(), x.data(), 0, 1, A);
}

// out = A B + plus, where that is known to be symmetric.
template <class Matrix>
MACROIR_INLINE void symmetric_product(Matrix& out, const Matrix& A, const Matrix& B,
                                      tiles::Outer<typename Matrix::Scalar> plus) {
  tiles::product<Write::assign, tiles::Result::symmetric>(out.data(), A.data(), A.cols(), 1, B, plus);
}

// out = Aᵀ B, where that is known to be symmetric.
template <class Matrix>
MACROIR_INLINE void symmetric_transposed_product(Matrix& out, const Matrix& A, const Matrix& B) {
  tiles::product<Write::assign, tiles::Result::symmetric>(out.data(), A.data(), 1, A.cols(), B);
}

// For Lanes: y += (DA)ᵀx and D ← Aᵀ(DA), without storing DA. Only the lower triangle of D is set.
template <class Matrix, class Vector>
MACROIR_INLINE void congruence(Matrix& D, Vector& y, const Matrix& A, const Vector& x) {
  tiles::congruence<Matrix::RowsAtCompileTime>(D.data(), y.data(), A.data(), x.data());
}

template <class Vector>
MACROIR_INLINE typename Vector::Scalar dot(const Vector& a, const Vector& b) {
  return a.cwiseProduct(b).sum();
}

// Row i of A, times x.
template <class Matrix>
MACROIR_INLINE double row_dot(const Matrix& A, Eigen::Index i, const double* x) {
  using P = RowPacket<Matrix>;
  const double* row = A.data() + i * A.cols();
  auto sum = pmul(P::load(row), P::load(x));
  for (Eigen::Index j = P::size; j < A.cols(); j += P::size)
    sum = pmadd(P::load(row + j), P::load(x + j), sum);
  return Eigen::internal::predux(sum);
}

template <class Vector>
MACROIR_INLINE bool any_negative(const Vector& x) {
  using P = Packet<typename Vector::Scalar, Vector::SizeAtCompileTime>;
  auto least = P::load(x.data());
  for (Eigen::Index j = P::size; j < x.size(); j += P::size)
    least = Eigen::internal::pmin(least, P::load(x.data() + j));
  return any_below(least, P::broadcast(0.0));
}

// A += factor · x yᵀ
template <class Matrix, class Vector>
MACROIR_INLINE void add_outer(Matrix& A, const Vector& x, const Vector& y,
                              const typename Matrix::Scalar factor = 1.0) {
  using P = RowPacket<Matrix>;
  const Eigen::Index rows = A.rows(), width = A.cols();
  auto* __restrict const a = A.data();
  const auto *const left = x.data(), *const right = y.data();
  for (Eigen::Index j = 0; j < width; j += P::size) {
    const auto scaled = pmul(P::broadcast(factor), P::load(right + j));
    MACROIR_UNROLL_SOME for (Eigen::Index i = 0; i < rows; ++i) {
      P::store(a + i * width + j, pmadd(P::broadcast(left[i]), scaled, P::load(a + i * width + j)));
    }
  }
}

// A += factor · x xᵀ, for a symmetric A. With Lanes only its lower triangle is read, which completes
// congruence().
template <class Matrix, class Vector>
MACROIR_INLINE void add_square(Matrix& A, const Vector& x, const typename Matrix::Scalar factor) {
  constexpr bool lanes = std::is_same_v<typename Matrix::Scalar, Lanes>;
  if constexpr (lanes && Matrix::RowsAtCompileTime != Dynamic) {
    const Vector local = x;
    MACROIR_UNROLL for (Eigen::Index i = 0; i < Matrix::RowsAtCompileTime; ++i) {
      const Lanes scaled = factor * local[i];
      fence<Lanes>();
      MACROIR_UNROLL for (Eigen::Index j = 0; j <= i; ++j) A(j, i) = A(i, j) += scaled * local[j];
    }
  } else if constexpr (lanes) {
    const Eigen::Index n = A.rows();
    Lanes* __restrict const a = A.data();
    const Lanes* const column = x.data();
    for (Eigen::Index i = 0; i < n; ++i) {
      const Lanes scaled = factor * column[i];
      for (Eigen::Index j = 0; j <= i; ++j) a[j * n + i] = a[i * n + j] += scaled * column[j];
    }
  } else {
    add_outer(A, x, x, factor);
  }
}

// out = A diag d
template <Write write = Write::assign, class Matrix, class Vector>
MACROIR_INLINE void scale_columns(Matrix& out, const Matrix& A, const Vector& d) {
  using P = RowPacket<Matrix>;
  const Eigen::Index rows = A.rows(), width = A.cols();
  double* __restrict const to = out.data();
  const double* const from = A.data();
  for (Eigen::Index j = 0; j < width; j += P::size) {
    const auto scale = P::load(d.data() + j);
    for (Eigen::Index at = j; at < rows * width; at += width)
      P::store(to + at, write == Write::add ? pmadd(P::load(from + at), scale, P::load(to + at))
                                            : pmul(P::load(from + at), scale));
  }
}

// out += (A∘B)ᵀ 1
template <class Matrix, class Vector>
MACROIR_INLINE void add_column_dots(Vector& out, const Matrix& A, const Matrix& B) {
  using P = RowPacket<Matrix>;
  for (Eigen::Index j = 0; j < A.cols(); j += P::size) {
    auto sum = P::load(out.data() + j);
    for (Eigen::Index i = 0; i < A.rows(); ++i) sum = pmadd(P::load(&A(i, j)), P::load(&B(i, j)), sum);
    P::store(out.data() + j, sum);
  }
}

// A packet that is one at `position` and zero elsewhere. The diagonal is changed by whole packets, because
// the processor stalls when it loads a packet just after a single entry of it was stored.
MACROIR_INLINE const double* one_hot(Eigen::Index position) {
  alignas(64) static constexpr double identity[8][8] = {{1},
                                                        {0, 1},
                                                        {0, 0, 1},
                                                        {0, 0, 0, 1},
                                                        {0, 0, 0, 0, 1},
                                                        {0, 0, 0, 0, 0, 1},
                                                        {0, 0, 0, 0, 0, 0, 1},
                                                        {0, 0, 0, 0, 0, 0, 0, 1}};
  return identity[position];
}

// A += diag d
template <class Matrix, class Vector>
MACROIR_INLINE void add_diagonal(Matrix& A, const Vector& d) {
  using P = RowPacket<Matrix>;
  for (Eigen::Index i = 0; i < A.rows(); ++i) {
    if constexpr (P::size == 1 || Matrix::RowsAtCompileTime == Dynamic) {
      A(i, i) += d[i];
    } else {
      const Eigen::Index j = i / P::size * P::size;
      P::store(&A(i, j), pmadd(P::load(one_hot(i - j)), P::load(d.data() + j), P::load(&A(i, j))));
    }
  }
}

template <class Matrix, class Vector>
MACROIR_INLINE void read_diagonal(Vector& out, const Matrix& A) {
  using P = RowPacket<Matrix>;
  for (Eigen::Index j = 0; j < A.cols(); j += P::size) {
    if constexpr (P::size == 1) {
      out[j] = A(j, j);
    } else {
      auto sum = P::broadcast(0.0);
      for (Eigen::Index i = j; i < std::min<Eigen::Index>(j + P::size, A.rows()); ++i)
        sum = pmadd(P::load(one_hot(i - j)), P::load(&A(i, j)), sum);
      P::store(out.data() + j, sum);
    }
  }
}

template <class Matrix>
MACROIR_INLINE void transpose(Matrix& out, const Matrix& A) {
  using P = RowPacket<Matrix>;
  const Eigen::Index K = A.rows();
  for (Eigen::Index i = 0; i < K; i += P::size)
    for (Eigen::Index j = 0; j < K; j += P::size)
      tiles::transpose_block<P>(&out(j, i), &A(i, j), K - i, K - j, A.cols());
}

}  // namespace macroir
