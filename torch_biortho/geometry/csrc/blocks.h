// Wide matrices in lanes. Only their rows are known when compiling: there are too many shapes.

#pragma once

#include "squares.h"

namespace lanes {
namespace {

template <int r>
struct Block {
  static constexpr int rows = r;
  Pool* pool;
  Number* entries;
  int cols;
  bool owned = true;

  Block(Pool* pool, int cols) : pool(pool), entries(static_cast<Number*>(pool->take())), cols(cols) {}
  // A view.
  Block(Pool* pool, int cols, Number* entries)
      : pool(pool), entries(entries), cols(cols), owned(false) {}
  Block(const Block& other) : Block(other.pool, other.cols) {
    std::copy_n(other.entries, count(), entries);
  }
  Block(Block&& other)
      : pool(other.pool), entries(other.entries), cols(other.cols),
        owned(std::exchange(other.owned, false)) {}
  ~Block() {
    if (owned) pool->give(entries);
  }

  int count() const { return r * cols; }
  Block blank() const { return {pool, cols}; }
  Number* operator[](int row) const { return entries + row * cols; }
  Block view() const { return {pool, cols, entries}; }
  // A view of the upper (0) or the lower (1) rows, which hold X and Z in an ambient vector.
  Block<r / 2> half(int which) const { return {pool, cols, (*this)[which * r / 2]}; }
};

// out = base + alpha·AB, where A is a `Square` or an `Adjoint`. `base` may be null, and `out` may
// be `base` or B.
template <int r, template <int> class Left>
NOINLINE void multiply(const Block<r>& out, const Number* base, Number alpha, const Left<r>& A,
                       const Block<r>& B) {
  Number a[r][r], *to = out.entries;
  UNROLLED for (int i = 0; i < r; i++) {
    UNROLLED for (int k = 0; k < r; k++) a[i][k] = alpha * A.at(i, k);
  }
  const Number* const b = B.entries;
  for (ptrdiff_t j = 0, width = B.cols; j < width; j++) {
    Number sums[r];
    UNROLLED for (int i = 0; i < r; i++) sums[i] = base ? base[i * width + j] : Number{};
    UNROLLED for (int k = 0; k < r; k++) {
      UNROLLED for (int i = 0; i < r; i++) sums[i] += a[i][k] * b[k * width + j];
    }
    UNROLLED for (int i = 0; i < r; i++) to[i * width + j] = sums[i];
  }
}

// C += alpha·AB.
template <int r, class Left>
inline void add_product(const Block<r>& C, const Left& A, const Block<r>& B, double alpha = 1) {
  multiply(C, C.entries, all(alpha), A, B);
}

// base + alpha·ABᴴ.
template <int r>
NOINLINE Square<r> overlaps(const Block<r>& A, const Block<r>& B, Number alpha = all(1),
                            const Square<r>* base = nullptr) {
  // So many rows at a time, whose sums fit into the registers. The last may overlap those before.
  constexpr int kBand = std::min(r, (kWidth == 8 ? 25 : 12) / r);
  const ptrdiff_t width = A.cols;
  Square<r> C;
  for (int done = 0; done < r; done += kBand) {
    const int top = std::min(done, r - kBand);
    const Number *const a = A[top], *const b = B.entries;
    Number sums[kBand][r] = {};
    for (ptrdiff_t k = 0; k < width; k++) {
      UNROLLED for (int j = 0; j < r; j++) {
        UNROLLED for (int i = 0; i < kBand; i++) sums[i][j] += a[i * width + k] * b[j * width + k];
      }
    }
    UNROLLED for (int i = 0; i < kBand; i++) {
      UNROLLED for (int j = 0; j < r; j++) {
        C[top + i][j] = base ? base->at(top + i, j) + alpha * sums[i][j] : alpha * sums[i][j];
      }
    }
  }
  return C;
}

template <int r>
NOINLINE Number dot(const Block<r>& A, const Block<r>& B) {
  return dot(A.entries, B.entries, A.count());
}

// A becomes the Q of A = LQ, by the modified form of Gram and Schmidt's method. Returns L, which is
// right to rounding at any condition. Q is so after a second call.
template <int r>
NOINLINE Square<r> orthonormalise(const Block<r>& A) {
  Square<r> L = diagonal<r>(0);
  for (int k = 0; k < r; k++) {
    Number* const row = A[k];
    const Number length = L[k][k] = root(dot(row, row, A.cols)), factor = length > 0 ? 1 / length : 0;
    for (int j = 0; j < A.cols; j++) row[j] *= factor;
    for (int i = k + 1; i < r; i++) {
      Number* const later = A[i];
      const Number share = L[i][k] = dot(later, row, A.cols);
      for (int j = 0; j < A.cols; j++) later[j] -= share * row[j];
    }
  }
  return L;
}

}  // namespace
}  // namespace lanes
