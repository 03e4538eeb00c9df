// Matrices in lanes whose shape is known only at run time: wide pairs have too many to compile each.

#pragma once

#include "lanes.h"

namespace lanes {
namespace {

struct Block {
  Pool* pool;
  Number* entries;
  int rows, cols;
  bool owned = true;

  Block(Pool* pool, int rows, int cols)
      : pool(pool), entries(static_cast<Number*>(pool->take())), rows(rows), cols(cols) {}
  Block(const Block& other) : Block(other.pool, other.rows, other.cols) {
    std::copy_n(other.entries, count(), entries);
  }
  Block(Block&& other)
      : pool(other.pool), entries(other.entries), rows(other.rows), cols(other.cols),
        owned(std::exchange(other.owned, false)) {}
  ~Block() {
    if (owned) pool->give(entries);
  }

  int count() const { return rows * cols; }
  Block blank() const { return {pool, rows, cols}; }
  Number* operator[](int row) const { return entries + row * cols; }
  Block view() const { return {*this, 0, rows}; }
  // A view of the upper (0) or the lower (1) rows, which hold X and Z in an ambient vector.
  Block half(int which) const { return {*this, which * rows / 2, rows / 2}; }

 private:
  Block(const Block& whole, int top, int rows)
      : pool(whole.pool), entries(whole[top]), rows(rows), cols(whole.cols), owned(false) {}
};

// A block or its transpose, as a factor of a product.
struct Factor {
  Pool* pool;
  const Number* entries;
  int rows, cols;
  ptrdiff_t down, across;

  Factor(const Block& A)
      : pool(A.pool), entries(A.entries), rows(A.rows), cols(A.cols), down(A.cols), across(1) {}
};

inline Factor adjoint(Factor A) {
  std::swap(A.rows, A.cols), std::swap(A.down, A.across);
  return A;
}

// R rows of base + alpha·AB from row `top`, and its columns from `left` to `right`, C at a time.
template <int R, int C>
void multiply_band(Number* out, const Number* base, const Number& alpha, const Factor& A,
                   const Factor& B, int top, int left, int right) {
  const ptrdiff_t width = B.cols;
  for (; left < right; left += C) {
    Number sums[R][C] = {};
    const Number *a = A.entries + top * A.down, *b = B.entries + left * B.across;
    for (int k = A.cols; k--; a += A.across, b += B.down) {
      UNROLLED for (int j = 0; j < C; j++) {
        UNROLLED for (int i = 0; i < R; i++) sums[i][j] += a[i * A.down] * b[j * B.across];
      }
    }
    const Number factor = alpha;
    UNROLLED for (int i = 0; i < R; i++) {
      const ptrdiff_t at = (top + i) * width + left;
      UNROLLED for (int j = 0; j < C; j++) {
        out[at + j] = base ? base[at + j] + factor * sums[i][j] : factor * sums[i][j];
      }
    }
  }
}

template <int R>
constexpr std::array kBands = {multiply_band<R, 1>, multiply_band<R, 2>, multiply_band<R, 3>,
                               multiply_band<R, 4>};

// The same for all of an R × R matrix A, which stays in the registers, and a B that is no transpose.
template <int R>
void mix_rows(Number* out, const Number* base, const Number& alpha, const Factor& A, const Factor& B) {
  Number a[R][R];
  UNROLLED for (int i = 0; i < R; i++) {
    UNROLLED for (int k = 0; k < R; k++) a[i][k] = alpha * A.entries[i * A.down + k * A.across];
  }
  const Number* const b = B.entries;
  for (ptrdiff_t j = 0, width = B.cols; j < width; j++) {
    Number sums[R];
    UNROLLED for (int i = 0; i < R; i++) sums[i] = base ? base[i * width + j] : Number{};
    UNROLLED for (int k = 0; k < R; k++) {
      UNROLLED for (int i = 0; i < R; i++) sums[i] += a[i][k] * b[k * width + j];
    }
    UNROLLED for (int i = 0; i < R; i++) out[i * width + j] = sums[i];
  }
}

// out = base + alpha·AB. `base` may be null, or `out`.
NOINLINE void multiply(const Block& out, const Number* base, const Number& alpha, const Factor& A,
                       const Factor& B) {
  static constexpr std::array mixes = {mix_rows<1>, mix_rows<2>, mix_rows<3>, mix_rows<4>};
  if (A.rows == A.cols && A.rows <= 4 && B.across == 1 && B.down == B.cols) {
    return mixes[A.rows - 1](out.entries, base, alpha, A, B);
  }
  static constexpr std::array bands = {kBands<1>, kBands<2>, kBands<3>, kBands<4>};
  constexpr int kRows = kWidth == 8 ? 4 : 3;  // whose sums fit into the registers
  const int rest = B.cols % 4, whole = B.cols - rest;
  for (int top = 0; top < A.rows; top += kRows) {
    const auto& band = bands[std::min(kRows, A.rows - top) - 1];
    if (whole) band[3](out.entries, base, alpha, A, B, top, 0, whole);
    if (rest) band[rest - 1](out.entries, base, alpha, A, B, top, whole, B.cols);
  }
}

inline Block product(const Factor& A, const Factor& B, Number alpha = all(1)) {
  Block C(A.pool, A.rows, B.cols);
  multiply(C, nullptr, alpha, A, B);
  return C;
}

// C += alpha·AB.
inline void add_product(const Block& C, const Factor& A, const Factor& B, Number alpha = all(1)) {
  multiply(C, C.entries, alpha, A, B);
}

NOINLINE Number dot(const Number* a, const Number* b, int count) {
  Number sums[4] = {};
  int i = 0;
  for (; i + 4 <= count; i += 4) {
    UNROLLED for (int k = 0; k < 4; k++) sums[k] += a[i + k] * b[i + k];
  }
  for (; i < count; i++) sums[0] += a[i] * b[i];
  return sums[0] + sums[1] + (sums[2] + sums[3]);
}

inline Number dot(const Block& A, const Block& B) { return dot(A.entries, B.entries, A.count()); }

// A + shift·I.
inline Block shifted(Block&& A, Number shift) {
  for (int i = 0; i < A.rows; i++) A[i][i] += shift;
  return std::move(A);
}

NOINLINE Block identity(Pool* pool, int size) {
  Block I(pool, size, size);
  std::fill_n(I.entries, I.count(), Number{});
  return shifted(std::move(I), all(1));
}

NOINLINE Block transposed(const Block& A) {
  Block B(A.pool, A.cols, A.rows);
  for (int i = 0; i < A.rows; i++) {
    for (int j = 0; j < A.cols; j++) B[j][i] = A[i][j];
  }
  return B;
}

// A becomes the Q of A = LQ, by the modified form of Gram and Schmidt's method. Returns L, which is
// right to rounding at any condition. Q is so after a second call.
NOINLINE Block orthonormalise(const Block& A) {
  Block L = identity(A.pool, A.rows);
  for (int k = 0; k < A.rows; k++) {
    Number* const row = A[k];
    const Number length = L[k][k] = root(dot(row, row, A.cols)), factor = length > 0 ? 1 / length : 0;
    for (int j = 0; j < A.cols; j++) row[j] *= factor;
    for (int i = k + 1; i < A.rows; i++) {
      Number* const later = A[i];
      const Number share = L[i][k] = dot(later, row, A.cols);
      for (int j = 0; j < A.cols; j++) later[j] -= share * row[j];
    }
  }
  return L;
}

}  // namespace
}  // namespace lanes
