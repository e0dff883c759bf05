// C += factor · A B, for the small matrices of a tape. Their rows need no padding. Eigen's general product
// would spend half of its time copying the factors into blocks.
#pragma once

#include <cstddef>

#include "macroir/simd/packet.hpp"

namespace macroir {

// Entry (i, k) of A is a[i * a_row + k * a_depth], so A can be transposed at no cost. B and C are stored by
// rows, which are b_row and c_row apart.
struct Factors {
  double* c;
  const double *a, *b;
  std::ptrdiff_t c_row, a_row, a_depth, b_row;
  int rows, depth, cols;
  double factor;
};

namespace tiling {

using P = Packet<double, 4>;

// Rows × Packs packets of C, summed in registers. The last packet starts `overlap` columns early, so that it
// ends with the row. Its first entries then belong to the packet before, and get nothing added.
template <int Rows, int Packs>
MACROIR_INLINE void tile(const Factors& f, int row, int col, int overlap) {
  static constexpr double mask[] = {0, 0, 0, 1, 1, 1, 1};
  const auto offset = [&](int j) { return j * P::size - (j == Packs - 1 ? overlap : 0); };
  P::Type sum[Rows][Packs], b[Packs];
  MACROIR_UNROLL for (int i = 0; i < Rows; ++i) {
    MACROIR_UNROLL for (int j = 0; j < Packs; ++j) sum[i][j] = P::broadcast(0.0);
  }
  const double *left = f.a + row * f.a_row, *right = f.b + col;
  MACROIR_ROLLED for (int k = 0; k < f.depth; ++k) {
    MACROIR_UNROLL for (int j = 0; j < Packs; ++j) b[j] =
        in_register(P::load(right + k * f.b_row + offset(j)));
    MACROIR_UNROLL for (int i = 0; i < Rows; ++i) {
      const auto a = in_register(P::broadcast(left[i * f.a_row + k * f.a_depth]));
      MACROIR_UNROLL for (int j = 0; j < Packs; ++j) sum[i][j] = pmadd(a, b[j], sum[i][j]);
    }
  }
  const auto factor = P::broadcast(f.factor), last_factor = pmul(factor, P::load(mask + 3 - overlap));
  MACROIR_UNROLL for (int i = 0; i < Rows; ++i) {
    double* out = f.c + (row + i) * f.c_row + col;
    // All the loads come first, and the last packet is stored first, because the packets may overlap.
    MACROIR_UNROLL for (int j = 0; j < Packs; ++j) {
      sum[i][j] = pmadd(j == Packs - 1 ? last_factor : factor, sum[i][j], P::load(out + offset(j)));
    }
    MACROIR_UNROLL for (int j = Packs - 1; j >= 0; --j) P::store(out + offset(j), sum[i][j]);
  }
}

template <int Packs>
MACROIR_OUTLINE void strip(const Factors& factors, int col, int overlap) {
  const Factors f = factors;  // a local copy cannot be aliased by the stores
  int row = 0;
  for (; row + 4 <= f.rows; row += 4) tile<4, Packs>(f, row, col, overlap);
  if (f.rows - row == 3) tile<3, Packs>(f, row, col, overlap);
  if (f.rows - row == 2) tile<2, Packs>(f, row, col, overlap);
  if (f.rows - row == 1) tile<1, Packs>(f, row, col, overlap);
}

}  // namespace tiling

inline void add_product(const Factors& f) {
  using namespace tiling;
  if (f.cols < P::size) {
    for (int i = 0; i < f.rows; ++i)
      for (int j = 0; j < f.cols; ++j) {
        double sum = 0;
        for (int k = 0; k < f.depth; ++k) sum += f.a[i * f.a_row + k * f.a_depth] * f.b[k * f.b_row + j];
        f.c[i * f.c_row + j] += f.factor * sum;
      }
    return;
  }
  for (int col = 0, left = (f.cols + P::size - 1) / P::size; left > 0;) {
    // A strip of one packet has too few independent sums to be fast, so four packets are cut in halves.
    const int packs = left == 4 ? 2 : left < 3 ? left : 3;
    const int overlap = packs == left ? col + packs * P::size - f.cols : 0;
    (packs == 3 ? strip<3> : packs == 2 ? strip<2> : strip<1>)(f, col, overlap);
    col += packs * P::size;
    left -= packs;
  }
}

}  // namespace macroir
