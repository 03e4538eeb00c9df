// Tiny square matrices in lanes, whose size is known when compiling.

#pragma once

#include "lanes.h"

namespace lanes {
namespace {

template <int n>
struct Square {
  static constexpr int rows = n, cols = n;
  Number entries[n * n];

  static constexpr int count() { return n * n; }
  static Square blank() {
    Square A;
    if constexpr (n == 1) A = {};  // or the compiler warns of the copy
    return A;
  }
  Number* operator[](int row) { return entries + row * n; }
  const Number* operator[](int row) const { return entries + row * n; }
  Number at(int i, int j) const { return entries[i * n + j]; }
};

// A transpose, as a factor of a product.
template <int n>
struct Adjoint {
  const Square<n>& matrix;

  Number at(int i, int j) const { return matrix.at(j, i); }
};

template <int n>
inline Adjoint<n> adjoint(const Square<n>& A) {
  return {A};
}

template <int n>
inline Square<n> diagonal(double entry) {
  return filled(Square<n>::blank(), [&](int i) { return all(i % (n + 1) ? 0 : entry); });
}

template <int n>
inline Square<n> transposed(const Square<n>& A) {
  Square<n> B;
  for (int i = 0; i < n; i++) {
    UNROLLED for (int j = 0; j < n; j++) B[i][j] = A[j][i];
  }
  return B;
}

template <int n>
inline Number dot(const Square<n>& A, const Square<n>& B) {
  Number sums[n] = {};
  for (int i = 0; i < n; i++) {
    UNROLLED for (int j = 0; j < n; j++) sums[j] += A[i][j] * B[i][j];
  }
  UNROLLED for (int j = 1; j < n; j++) sums[0] += sums[j];
  return sums[0];
}

// base + alpha·AB, where each factor is a `Square` or an `Adjoint`.
template <int n, template <int> class Left, template <int> class Right>
NOINLINE Square<n> product(const Left<n>& A, const Right<n>& B, double alpha = 1,
                           const Square<n>* base = nullptr) {
  Square<n> C;
  for (int i = 0; i < n; i++) {
    Number sums[n] = {};
    UNROLLED for (int k = 0; k < n; k++) {
      UNROLLED for (int j = 0; j < n; j++) sums[j] += A.at(i, k) * B.at(k, j);
    }
    UNROLLED for (int j = 0; j < n; j++) {
      C[i][j] = base ? base->at(i, j) + alpha * sums[j] : alpha * sums[j];
    }
  }
  return C;
}

// 1 / (gᵢ + hⱼ).
template <int n>
inline Square<n> reciprocal_sums(const Number* g, const Number* h) {
  return filled(Square<n>::blank(), [&](int i) { return 1 / (g[i / n] + h[i % n]); });
}

// The eigenvectors of BBᴴ as columns, where `wanted`, from the old ones if those are orthogonal. As
// `diagonalise` of pairs.h, for a B of norm 1 and the `epsilon` of the stored dtype.
template <int n>
NOINLINE Square<n> diagonalising(const Square<n>& B, const Square<n>& old, Mask wanted,
                                 double tolerance, double epsilon, Number* values) {
  const Square<n> I = diagonal<n>(1), start = transposed(old), error = product(start, old, -1, &I);
  const Mask warm = dot(error, error) < epsilon;
  Square<n> V = chosen(warm, product(error, start, 0.5, &start), I);
  orthogonalise(product(V, B), V, wanted, all(std::max(tolerance, epsilon)), values);
  return transposed(V);
}

// max|A − I|, or NaN if there is one.
template <int n>
Number off_identity(const Square<n>& A) {
  return largest_entry(sum(A, -1, diagonal<n>(1)));
}

}  // namespace
}  // namespace lanes
