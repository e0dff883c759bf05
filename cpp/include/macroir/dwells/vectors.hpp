// The products of a vector and a small matrix that are done for every dwell. The matrix's rows and the
// vectors are padded with zeros: see Tape::padded_zeros.
#pragma once

#include <Eigen/Core>

#include "macroir/simd/inlining.hpp"
#include "macroir/simd/tape.hpp"

namespace macroir::dwells {

using Quad = Eigen::Array<double, row_padding, 1>;

// out = factor · xᵀA
MACROIR_INLINE void row_times(double* out, const double* x, const View& A, double factor = 1) {
  for (int j = 0; j < A.cols; j += row_padding) {
    Quad sum = Quad::Zero();
    for (int i = 0; i < A.rows; ++i) sum += x[i] * Quad::Map(A.row(i) + j);
    Quad::Map(out + j) = factor * sum;
  }
}

// out = factor · A y. The padding of `out` is not written.
MACROIR_INLINE void times_column(double* out, const View& A, const double* y, double factor = 1) {
  for (int i = 0; i < A.rows; ++i) {
    Quad sum = Quad::Zero();
    for (int j = 0; j < A.cols; j += row_padding) sum += Quad::Map(A.row(i) + j) * Quad::Map(y + j);
    out[i] = factor * sum.sum();
  }
}

// Ā += factor · x yᵀ
MACROIR_INLINE void add_outer_to_bar(const View& A, const double* x, const double* y, double factor = 1) {
  for (int j = 0; j < A.cols; j += row_padding) {
    const Quad scaled = factor * Quad::Map(y + j);
    for (int i = 0; i < A.rows; ++i) Quad::Map(A.bar_row(i) + j) += x[i] * scaled;
  }
}

// The reverse of row_times, for the adjoint `out_bar` of its result. It sets x_bar, and adds to Ā.
MACROIR_INLINE void row_times_rev(double* x_bar, const double* x, const View& A, const double* out_bar,
                                  double factor = 1) {
  add_outer_to_bar(A, x, out_bar, factor);
  times_column(x_bar, A, out_bar, factor);
}

// Scales x to add up to one, and returns the sum that it had.
MACROIR_INLINE double normalise(double* x, int size) {
  double total = 0;
  for (int i = 0; i < size; ++i) total += x[i];
  const double inverse = 1 / total;
  for (int i = 0; i < size; ++i) x[i] *= inverse;
  return total;
}

}  // namespace macroir::dwells
