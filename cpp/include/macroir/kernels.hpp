// Products of small padded matrices. At these sizes Eigen's general product spends its time on packing.
#pragma once

#include <algorithm>

#include "packet.hpp"
#include "shape.hpp"

namespace macroir {

enum class Write { assign, add };

namespace kernel {

// out = left · right, with left(i, k) at left[i * row_step + k * depth_step]: transposing it is free.
template <class Scalar>
struct Operands {
  Scalar* out;
  const Scalar* left;
  const Scalar* right;
  Eigen::Index row_step, depth_step, depth, width;
};

// Rows × Packs packets of the result, summed in registers.
template <Write write, class P, int Rows, int Packs, class Scalar>
MACROIR_INLINE void tile(const Operands<Scalar>& o, Eigen::Index row, Eigen::Index pack) {
  Scalar* out = o.out + row * o.width + pack * P::size;
  const Scalar* left = o.left + row * o.row_step;
  const Scalar* right = o.right + pack * P::size;
  typename P::Type sum[Rows][Packs];
  MACROIR_UNROLL for (int i = 0; i < Rows; ++i) {
    MACROIR_UNROLL for (int j = 0; j < Packs; ++j) {
      const auto a = P::broadcast(left[i * o.row_step]), b = P::load(right + j * P::size);
      sum[i][j] = write == Write::add ? pmadd(a, b, P::load(out + i * o.width + j * P::size)) : pmul(a, b);
    }
  }
  for (Eigen::Index k = 1; k < o.depth; ++k) {
    MACROIR_UNROLL for (int i = 0; i < Rows; ++i) {
      const auto a = P::broadcast(left[i * o.row_step + k * o.depth_step]);
      MACROIR_UNROLL for (int j = 0; j < Packs; ++j) {
        sum[i][j] = pmadd(a, P::load(right + k * o.width + j * P::size), sum[i][j]);
      }
    }
  }
  MACROIR_UNROLL for (int i = 0; i < Rows; ++i) {
    MACROIR_UNROLL for (int j = 0; j < Packs; ++j) P::store(out + i * o.width + j * P::size, sum[i][j]);
  }
}

// The most rows of so many packets whose sums and operands fit in the registers.
constexpr int rows_per_tile(int packs) { return std::clamp((vector_registers - packs - 1) / packs, 1, 8); }
inline constexpr int packs_per_tile = vector_registers == 32 ? 4 : 3;

// Rows [Row, Rows) at a size known when compiling, in tiles of nearly equal height.
template <Write write, class P, int Rows, int Packs, int Row = 0, class Scalar>
MACROIR_INLINE void fixed_tiles(const Operands<Scalar>& o) {
  if constexpr (Row < Rows) {
    constexpr int tiles = (Rows - Row + rows_per_tile(Packs) - 1) / rows_per_tile(Packs);
    constexpr int height = (Rows - Row + tiles - 1) / tiles;
    tile<write, P, height, Packs>(o, Row, 0);
    fixed_tiles<write, P, Rows, Packs, Row + height>(o);
  }
}

// Rows [row, end) of a strip that is Packs packets wide.
template <Write write, class P, int Packs, int Height = rows_per_tile(Packs)>
void strip(const Operands<double> o, Eigen::Index row, Eigen::Index end, Eigen::Index pack) {
  // A last tile of one row would wait on its own sums, so the tile before it gives up a row.
  for (; end - row >= Height && (Height < 4 || end - row != Height + 1); row += Height)
    tile<write, P, Height, Packs>(o, row, pack);
  if constexpr (Height > 1)
    if (row < end) strip<write, P, Packs, Height - 1>(o, row, end, pack);
}

// Rows [row, end) and packets [pack, packs), strip by strip.
template <Write write, class P, int Packs = packs_per_tile>
void strips(const Operands<double>& o, Eigen::Index row, Eigen::Index end, Eigen::Index pack, Eigen::Index packs) {
  for (; packs - pack >= Packs && (Packs < 3 || packs - pack != Packs + 1); pack += Packs)
    strip<write, P, Packs>(o, row, end, pack);
  if constexpr (Packs > 1)
    if (pack < packs) strips<write, P, Packs - 1>(o, row, end, pack, packs);
}

template <Write write, int Rows, class Matrix>
MACROIR_INLINE void product(typename Matrix::Scalar* out, const typename Matrix::Scalar* left,
                            Eigen::Index row_step, Eigen::Index depth_step, const Matrix& right) {
  using P = RowPacket<Matrix>;
  const Operands<typename Matrix::Scalar> o{out,        left,         right.data(), row_step,
                                            depth_step, right.rows(), right.cols()};
  if constexpr (Matrix::ColsAtCompileTime == Dynamic)
    strips<write, P>(o, 0, Rows == 1 ? 1 : right.rows(), 0, right.cols() / P::size);
  else
    fixed_tiles<write, P, Rows, Matrix::ColsAtCompileTime / P::size>(o);
}

// The diagonal is reached through whole packets: loading one just after a narrower store stalls.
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

}  // namespace kernel

// In all of these, `out` must not be one of the factors.

// out = A B
template <Write write = Write::assign, class Matrix>
MACROIR_INLINE void product(Matrix& out, const Matrix& A, const Matrix& B) {
  kernel::product<write, Matrix::RowsAtCompileTime>(out.data(), A.data(), A.cols(), 1, B);
}

// out = Aᵀ B
template <Write write = Write::assign, class Matrix>
MACROIR_INLINE void transposed_product(Matrix& out, const Matrix& A, const Matrix& B) {
  kernel::product<write, Matrix::RowsAtCompileTime>(out.data(), A.data(), 1, A.cols(), B);
}

// out = Aᵀ x
template <Write write = Write::assign, class Matrix, class Vector>
MACROIR_INLINE void transposed_product(Vector& out, const Matrix& A, const Vector& x) {
  kernel::product<write, 1>(out.data(), x.data(), 0, 1, A);
}

// out = A B, where that is known to be symmetric.
template <class Matrix>
MACROIR_INLINE void symmetric_product(Matrix& out, const Matrix& A, const Matrix& B) {
  product(out, A, B);
}

// out = Aᵀ B, likewise.
template <class Matrix>
MACROIR_INLINE void symmetric_transposed_product(Matrix& out, const Matrix& A, const Matrix& B) {
  transposed_product(out, A, B);
}

template <class A, class B>
MACROIR_INLINE typename A::Scalar dot(const A& a, const B& b) {
  return a.cwiseProduct(b).sum();
}

template <class Vector>
MACROIR_INLINE bool any_negative(const Vector& x) {
  if constexpr (std::is_same_v<typename Vector::Scalar, Lanes>) {
    Lanes least = x[0];
    for (Eigen::Index i = 1; i < x.size(); ++i) least = select(x[i] < least, x[i], least);
    return any(least < 0.0);
  } else {
    return x.minCoeff() < 0;
  }
}

// out += factor · A x
template <class Matrix, class Vector>
MACROIR_INLINE void add_product(Vector& out, const Matrix& A, const Vector& x, double factor = 1) {
  for (Eigen::Index i = 0; i < A.rows(); ++i) out[i] += factor * dot(A.row(i), x.transpose());
}

// A += factor · x yᵀ
template <class Matrix, class Vector>
MACROIR_INLINE void add_outer(Matrix& A, const Vector& x, const Vector& y,
                              const typename Matrix::Scalar factor = 1.0) {
  using P = RowPacket<Matrix>;
  const Eigen::Index rows = A.rows(), width = A.cols();
  auto* const a = A.data();
  const auto* const left = x.data();
  for (Eigen::Index j = 0; j < width; j += P::size) {
    const auto right = pmul(P::broadcast(factor), P::load(y.data() + j));
    for (Eigen::Index i = 0; i < rows; ++i)
      P::store(a + i * width + j, pmadd(P::broadcast(left[i]), right, P::load(a + i * width + j)));
  }
}

// A += diag d
template <class Matrix, class Vector>
MACROIR_INLINE void add_diagonal(Matrix& A, const Vector& d) {
  using P = RowPacket<Matrix>;
  for (Eigen::Index i = 0; i < A.rows(); ++i) {
    if constexpr (P::size == 1) {
      A(i, i) += d[i];
    } else {
      const Eigen::Index j = i / P::size * P::size;
      P::store(&A(i, j), pmadd(P::load(kernel::one_hot(i - j)), P::load(d.data() + j), P::load(&A(i, j))));
    }
  }
}

template <class Matrix, class Vector>
MACROIR_INLINE void read_diagonal(Vector& out, const Matrix& A) {
  using P = RowPacket<Matrix>;
  for (Eigen::Index j = 0; j < A.cols(); j += P::size) {
    auto sum = P::broadcast(0.0);
    for (Eigen::Index i = j; i < std::min<Eigen::Index>(j + P::size, A.rows()); ++i)
      sum = pmadd(P::load(kernel::one_hot(i - j)), P::load(&A(i, j)), sum);
    P::store(out.data() + j, sum);
  }
}

template <class Matrix>
MACROIR_INLINE void transpose(Matrix& out, const Matrix& A) {
  for (Eigen::Index i = 0; i < A.rows(); ++i)
    for (Eigen::Index j = 0; j < A.rows(); ++j) out(i, j) = A(j, i);
}

}  // namespace macroir
