// Products of rectangular matrices of dynamic size, whose rows are padded with zeros as in shape.hpp.
#pragma once

#include "macroir/simd/kernels.hpp"

namespace macroir {

using PaddedMatrix = Shape<Dynamic>::Matrix;
using PaddedVector = Shape<Dynamic>::Vector;

inline PaddedMatrix padded_matrix(int rows, int columns) {
  return PaddedMatrix::Zero(rows, padded<double>(columns, false));
}

// out = A B. `out` and B must consist of whole padded rows, but A may be any block or transpose. Only as many
// rows of A are read as `out` has, and only as many columns as B has rows.
template <Write write = Write::assign, class Out, class Left, class Right>
void multiply(Out&& out, const Left& A, const Right& B) {
  using P = RowPacket<PaddedMatrix>;
  tiles::dynamic<write, P>({out.data(), A.data(), B.data(), A.rowStride(), A.colStride(), B.rows(), B.cols()},
                           0, out.rows(), 0, B.cols() / P::size);
}

// Calls f(first column, packets) for strips of columns, each narrow enough for its sums to stay in registers.
template <int Packs, class F>
MACROIR_INLINE void for_strips(Eigen::Index width, const F& f, Eigen::Index first = 0) {
  for (; tiles::takes_whole((width - first) / Lanes::size, Packs); first += Packs * Lanes::size)
    f(first, std::integral_constant<int, Packs>{});
  if constexpr (Packs > 1)
    if (first < width) for_strips<Packs - 1>(width, f, first);
}

// Writes the transpose of A into the top left corner of `out`, as far as `out` has rows for it.
template <class Matrix>
void transpose_into(PaddedMatrix& out, const Matrix& A) {
  for (Eigen::Index i = 0; i < A.rows(); ++i)
    for (Eigen::Index j = 0; j < out.rows(); ++j) out(j, i) = A(i, j);
}

// out = Σᵢ weights[i] · (row i), over a matrix whose rows are `length` long and lie `stride` apart. At a
// fixed size, `length` must be that of S::Vector.
template <class S, Write write, class Scalar>
MACROIR_INLINE void combine_rows(Scalar* out, const Scalar* weights, const Scalar* rows, Eigen::Index count,
                                 Eigen::Index length, Eigen::Index stride) {
  using P = RowPacket<typename S::Matrix>;
  const tiles::Operands<Scalar> operands{out, weights, rows, 0, 1, count, stride};
  if constexpr (S::fixed)
    tiles::tile<write, P, 1, S::width / P::size>(operands, 0, 0);
  else
    tiles::one_row<write, P>(operands, 0, length / P::size);
}

// The reverse of combine_rows() over the first `count` of `rows`. Adds to weights_bar and rows_bar.
template <class Matrix, class Scalar>
void combine_rows_rev(const Scalar* weights, const Matrix& rows, const Scalar* out_bar, Scalar* weights_bar,
                      Matrix& rows_bar, Eigen::Index count) {
  using P = RowPacket<Matrix>;
  const Eigen::Index length = rows.cols();
  const Scalar* row = rows.data();
  Scalar* row_bar = rows_bar.data();
  for (Eigen::Index i = 0; i < count; ++i, row += length, row_bar += length) {
    const auto weight = P::broadcast(weights[i]);
    auto sum = P::broadcast(0.0);
    for (Eigen::Index j = 0; j < length; j += P::size) {
      const auto seed = P::load(out_bar + j);
      sum = pmadd(P::load(row + j), seed, sum);
      P::store(row_bar + j, pmadd(weight, seed, P::load(row_bar + j)));
    }
    if constexpr (std::is_same_v<Scalar, Lanes>)
      weights_bar[i] += Lanes::of(sum);
    else
      weights_bar[i] += Eigen::internal::predux(sum);
  }
}

}  // namespace macroir
