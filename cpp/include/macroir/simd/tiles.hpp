// The register-blocked matrix product that kernels.hpp is built on. The result is cut into tiles, each small
// enough for its sums to stay in registers. This file holds only that scheduling, and none of the filter.
#pragma once

#include <algorithm>

#include "macroir/simd/packet.hpp"
#include "macroir/simd/shape.hpp"

namespace macroir {

enum class Write { assign, add };

namespace tiles {

using Eigen::Index;

// An outer product x yᵀ to add to a matrix product, which is much cheaper than adding it in a second pass.
// Null pointers mean that there is none.
template <class Scalar>
struct Outer {
  const Scalar *x = nullptr, *y = nullptr;
};

// out = left · right + outer. Entry (i, k) of the left factor is left[i * row_step + k * depth_step], so it
// can be transposed at no cost. `depth` is the range of k, and `width` the length of a row of out and right.
template <class Scalar>
struct Operands {
  Scalar* out;
  const Scalar* left;
  const Scalar* right;
  Index row_step, depth_step, depth, width;
  Outer<Scalar> outer = {};
  const Scalar* upcoming = nullptr;  // a matrix to fetch into the cache meanwhile, a line at a time
};

// Adds left(i, k) · right(k, j) to a tile's sums, for one k. With `sets`, it overwrites the sums instead.
template <bool sets, class P, int Rows, int Packs, class Scalar>
MACROIR_INLINE void accumulate(typename P::Type (&sum)[Rows][Packs], const Scalar* left, Index row_step,
                               const Scalar* right) {
  typename P::Type b[Packs];
  MACROIR_UNROLL for (int j = 0; j < Packs; ++j) b[j] =
      Rows > 1 ? in_register(P::load(right + j * P::size)) : P::load(right + j * P::size);
  MACROIR_UNROLL for (int i = 0; i < Rows; ++i) {
    const auto a =
        Packs > 1 ? in_register(P::broadcast(left[i * row_step])) : P::broadcast(left[i * row_step]);
    MACROIR_UNROLL for (int j = 0; j < Packs; ++j) {
      if constexpr (sets)
        sum[i][j] = pmul(a, b[j]);
      else
        sum[i][j] = pmadd(a, b[j], sum[i][j]);
    }
  }
}

// Rows × Packs packets of the result, summed in registers.
template <Write write, class P, int Rows, int Packs, class Scalar>
MACROIR_INLINE void tile(const Operands<Scalar>& o, Index row, Index pack) {
  fence<Scalar>();
  Scalar* out = o.out + row * o.width + pack * P::size;
  const Scalar* left = o.left + row * o.row_step;
  const Scalar* right = o.right + pack * P::size;
  typename P::Type sum[Rows][Packs];
  constexpr Index first = write == Write::assign;
  if constexpr (write == Write::assign) {
    accumulate<true, P>(sum, left, o.row_step, right);
  } else {
    MACROIR_UNROLL for (int i = 0; i < Rows; ++i) {
      MACROIR_UNROLL for (int j = 0; j < Packs; ++j) sum[i][j] = P::load(out + i * o.width + j * P::size);
    }
  }
  // Unrolled, large tiles would overflow the processor's cache of decoded instructions.
  if constexpr (Rows * Packs > vector_registers / 2 - 2) {
    MACROIR_ROLLED for (Index k = first; k < o.depth; ++k) {
      if (o.upcoming) prefetch(o.upcoming + row * o.width, k - first);
      accumulate<false, P>(sum, left + k * o.depth_step, o.row_step, right + k * o.width);
    }
  } else {
    for (Index k = first; k < o.depth; ++k)
      accumulate<false, P>(sum, left + k * o.depth_step, o.row_step, right + k * o.width);
  }
  if (o.outer.x) accumulate<false, P>(sum, o.outer.x + row, 1, o.outer.y + pack * P::size);
  MACROIR_UNROLL for (int i = 0; i < Rows; ++i) {
    MACROIR_UNROLL for (int j = 0; j < Packs; ++j) P::store(out + i * o.width + j * P::size, sum[i][j]);
  }
  fence<Scalar>();
}

// The most rows of so many packets whose sums and operands fit in the registers.
constexpr int rows_per_tile(int packs) { return std::clamp((vector_registers - packs - 1) / packs, 1, 8); }
inline constexpr int packs_per_tile = vector_registers == 32 ? 4 : 3;

// Whether the next tile should have the full `size`, when `left` rows or packets remain. Tiles are kept
// nearly equal, because a small last tile has too few independent sums to hide the latency of a multiply-add.
constexpr bool takes_whole(Index left, Index size) { return left > (size - 1) * ((left + size - 1) / size); }

// Rows [Row, Rows) at a size known when compiling.
template <Write write, class P, int Rows, int Packs, int Row = 0, class Scalar>
MACROIR_INLINE void fixed(const Operands<Scalar>& o) {
  if constexpr (Row < Rows) {
    constexpr int count = (Rows - Row + rows_per_tile(Packs) - 1) / rows_per_tile(Packs);
    constexpr int height = (Rows - Row + count - 1) / count;
    tile<write, P, height, Packs>(o, Row, 0);
    fixed<write, P, Rows, Packs, Row + height>(o);
  }
}

// Rows [row, end) of a strip that is Packs packets wide.
template <Write write, class P, int Packs, int Height = rows_per_tile(Packs), class Scalar>
MACROIR_INLINE void strip(const Operands<Scalar>& o, Index row, Index end, Index pack) {
  for (; takes_whole(end - row, Height); row += Height) tile<write, P, Height, Packs>(o, row, pack);
  if constexpr (Height > 1)
    if (row < end) strip<write, P, Packs, Height - 1>(o, row, end, pack);
}

// Rows [row, end) and packets [pack, packs).
template <Write write, class P, int Packs = packs_per_tile, class Scalar = double>
MACROIR_OUTLINE void dynamic(const Operands<Scalar>& operands, Index row, Index end, Index pack,
                             Index packs) {
  const Operands<Scalar> o = operands;  // a local copy cannot be aliased by the stores
  for (; takes_whole(packs - pack, Packs); pack += Packs) strip<write, P, Packs>(o, row, end, pack);
  if constexpr (Packs > 1)
    if (pack < packs) dynamic<write, P, Packs - 1>(operands, row, end, pack, packs);
}

// The product of a row vector and a matrix. One row has few independent sums, so its tiles are very wide.
template <Write write, class P, int Packs = 8, class Scalar>
MACROIR_INLINE void one_row(const Operands<Scalar>& o, Index pack, Index packs) {
  for (; takes_whole(packs - pack, Packs); pack += Packs) tile<write, P, 1, Packs>(o, 0, pack);
  if constexpr (Packs > 1)
    if (pack < packs) one_row<write, P, Packs - 1>(o, pack, packs);
}

template <Write write, class P, class Scalar>
MACROIR_OUTLINE void dynamic_row(Scalar* out, const Scalar* left, const Scalar* right, Index depth,
                                 Index width) {
  one_row<write, P>(Operands<Scalar>{out, left, right, 0, 1, depth, width}, 0, width / P::size);
}

// Columns [0, End) of y += (DA)ᵀx and of the lower triangle of D ← AᵀDA, for Lanes. A few columns of DA are
// held in registers and used up at once. D is written on the way back from the recursion, when it is no
// longer needed.
template <int K, int End = K>
MACROIR_INLINE void congruence(Lanes* D, Lanes* y, const Lanes* A, const Lanes* x) {
  using P = Packet<Lanes, K>;
  constexpr int most = std::max(1, (vector_registers - 1) / (K + 1)), blocks = (End + most - 1) / most;
  constexpr int count = End / blocks, first = End - count;
  typename P::Type DA[K][count], out[K][count];
  accumulate<true, P>(DA, D, K, A + first);
  MACROIR_ROLLED for (int k = 1; k < K; ++k) accumulate<false, P>(DA, D + k, K, A + k * K + first);
  fence<Lanes>();
  MACROIR_UNROLL for (int j = 0; j < count; ++j) {
    auto sum = P::load(y + first + j);
    MACROIR_UNROLL for (int k = 0; k < K; ++k) sum = pmadd(P::load(x + k), DA[k][j], sum);
    P::store(y + first + j, sum);
  }
  MACROIR_UNROLL for (int i = first; i < K; ++i) {
    MACROIR_UNROLL for (int k = 0; k < K; ++k) {
      const auto a = count > 1 ? in_register(P::load(A + k * K + i)) : P::load(A + k * K + i);
      MACROIR_UNROLL for (int j = 0; j < count; ++j) {
        if (first + j <= i) out[i][j] = k ? pmadd(a, DA[k][j], out[i][j]) : pmul(a, DA[k][j]);
      }
    }
  }
  fence<Lanes>();
  if constexpr (first > 0) congruence<K, first>(D, y, A, x);
  MACROIR_UNROLL for (int j = 0; j < count; ++j) {
    MACROIR_UNROLL for (int i = first + j; i < K; ++i) P::store(D + i * K + first + j, out[i][j]);
  }
}

// Writes the transpose of `rows` rows of one packet each, at most a square of them, as `columns` rows.
template <class P>
MACROIR_INLINE void transpose_block(double* to, const double* from, Index rows, Index columns, Index width) {
  Eigen::internal::PacketBlock<typename P::Type, P::size> block;
  MACROIR_UNROLL for (int i = 0; i < P::size; ++i) {
    block.packet[i] = i < rows ? P::load(from + i * width) : P::broadcast(0.0);
  }
  Eigen::internal::ptranspose(block);
  MACROIR_UNROLL for (int i = 0; i < P::size; ++i) {
    if (i < columns) P::store(to + i * width, block.packet[i]);
  }
}

// At dynamic size, bands of eight rows are computed up to the diagonal and transposed into place.
template <class P>
MACROIR_OUTLINE void symmetric_dynamic(const Operands<double>& o) {
  constexpr Index band = 8;
  const Index K = o.depth, width = o.width;
  for (Index row = 0; row < K; row += band) {
    const Index end = std::min(row + band, K);
    dynamic<Write::assign, P>(o, row, end, 0, (end + P::size - 1) / P::size);
    for (Index i = row; i < end; i += P::size)
      for (Index j = 0; j < row; j += P::size)
        transpose_block<P>(o.out + j * width + i, o.out + i * width + j, K - i, P::size, width);
  }
}

// With Lanes a packet is one entry, so the bands can be narrower.
template <class P>
MACROIR_OUTLINE void symmetric_dynamic(const Operands<Lanes>& o) {
  const Index K = o.depth, bands = (K + packs_per_tile - 1) / packs_per_tile;
  for (Index band = 0; band < bands; ++band) {
    const Index first = K * band / bands, end = K * (band + 1) / bands;
    dynamic<Write::assign, P>(o, first, K, first, end);
    for (Index j = first; j < end; ++j)
      for (Index i = end; i < K; ++i) o.out[j * K + i] = o.out[i * K + j];
  }
}

// At a fixed size the top right quarter is skipped, and copied from the bottom left.
template <class P, int K>
MACROIR_INLINE void symmetric_fixed(const Operands<Lanes>& o) {
  fixed<Write::assign, P, K / 2, K / 2>(o);
  fixed<Write::assign, P, K, K, K / 2>(o);
  MACROIR_UNROLL for (int i = K / 2; i < K; ++i) {
    MACROIR_UNROLL for (int j = 0; j < K / 2; ++j) o.out[j * K + i] = o.out[i * K + j];
  }
}

enum class Result { row, matrix, symmetric };

template <Write write, Result result, class Matrix>
MACROIR_INLINE void product(typename Matrix::Scalar* out, const typename Matrix::Scalar* left, Index row_step,
                            Index depth_step, const Matrix& right, Outer<typename Matrix::Scalar> outer = {},
                            const Matrix* upcoming = nullptr) {
  using P = RowPacket<Matrix>;
  constexpr int K = Matrix::RowsAtCompileTime;
  const Operands<typename Matrix::Scalar> o{
      out,          left,       right.data(),
      row_step,     depth_step, right.rows(),
      right.cols(), outer,      K == Dynamic && upcoming ? upcoming->data() : nullptr};
  if constexpr (K == Dynamic) {
    if constexpr (result == Result::row) dynamic_row<write, P>(out, left, o.right, o.depth, o.width);
    if constexpr (result == Result::matrix) dynamic<write, P>(o, 0, o.depth, 0, o.width / P::size);
    if constexpr (result == Result::symmetric) symmetric_dynamic<P>(o);
  } else if constexpr (result == Result::symmetric && std::is_same_v<typename Matrix::Scalar, Lanes>) {
    symmetric_fixed<P, K>(o);
  } else {
    fixed<write, P, result == Result::row ? 1 : K, Matrix::ColsAtCompileTime / P::size>(o);
  }
}

}  // namespace tiles
}  // namespace macroir
