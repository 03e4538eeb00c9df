// Tiny real square matrices, with a different problem in each lane of a vector.
//
// Their rows would leave most of a vector empty, and their time would go to loops and to waiting
// for roots and quotients. All arithmetic is in double. Masks stand in for branches, so that no
// problem's result depends on its neighbours.

#pragma once

#include "factor.h"

namespace lanes {
namespace {

// Beyond these sizes, a row to a vector is as fast.
constexpr int kSmallest = 2, kLargest = 6;
constexpr int kWidth = kLanes<double>;

using Number = Vector<double>;
using Mask = decltype(Number{} < Number{});

inline bool any(Mask mask) {
  long found = 0;
  UNROLLED for (int k = 0; k < kWidth; k++) found |= mask[k];
  return found;
}

inline Number root(Number a) {
  UNROLLED for (int k = 0; k < kWidth; k++) a[k] = std::sqrt(a[k]);
  return a;
}

inline Number all(double a) { return Number{} + a; }
inline Number size(Number a) { return a < 0 ? -a : a; }
inline Number larger(Number a, Number b) { return a < b ? b : a; }

template <class T>
inline Number widened(const T* from) {
  T __attribute__((vector_size(kWidth * sizeof(T)))) given;
  std::memcpy(&given, from, sizeof given);
  return __builtin_convertvector(given, Number);
}

template <class T>
inline void narrow(Number a, T* to) {
  typedef T Wanted __attribute__((vector_size(kWidth * sizeof(T))));
  const Wanted wanted = __builtin_convertvector(a, Wanted);
  std::memcpy(to, &wanted, sizeof wanted);
}

template <int n>
struct Square {
  Number entries[n * n];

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

// The matrix whose entry number i is entry(i).
template <int n, class Entry>
inline Square<n> filled(Entry entry) {
  Square<n> A;
  for (int i = 0; i < n * n; i++) A.entries[i] = entry(i);
  return A;
}

template <int n>
inline Square<n> diagonal(double entry) {
  return filled<n>([&](int i) { return all(i % (n + 1) ? 0 : entry); });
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
inline Square<n> scaled(Number factor, const Square<n>& A) {
  return filled<n>([&](int i) { return factor * A.entries[i]; });
}

template <int n>
inline Square<n> sum(const Square<n>& A, double factor, const Square<n>& B) {
  return filled<n>([&](int i) { return A.entries[i] + factor * B.entries[i]; });
}

template <int n>
inline Square<n> chosen(Mask wanted, const Square<n>& A, const Square<n>& B) {
  return filled<n>([&](int i) { return wanted ? A.entries[i] : B.entries[i]; });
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

template <int n>
inline Number norm(const Square<n>& A) {
  return root(dot(A, A));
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

// B becomes A⁻¹B, by elimination with row pivoting.
template <int n>
NOINLINE void solve(Square<n> A, Square<n>& B) {
  auto swap = [](Mask wanted, Number& a, Number& b) {
    const Number first = wanted ? b : a;
    b = wanted ? a : b, a = first;
  };
  for (int k = 0; k < n; k++) {
    for (int i = k + 1; i < n; i++) {
      const Mask is_larger = size(A[i][k]) > size(A[k][k]);
      for (int j = k; j < n; j++) swap(is_larger, A[k][j], A[i][j]);
      for (int j = 0; j < n; j++) swap(is_larger, B[k][j], B[i][j]);
    }
    A[k][k] = 1 / A[k][k];
    for (int i = k + 1; i < n; i++) {
      const Number factor = A[i][k] * A[k][k];
      for (int j = k + 1; j < n; j++) A[i][j] -= factor * A[k][j];
      for (int j = 0; j < n; j++) B[i][j] -= factor * B[k][j];
    }
  }
  for (int i = n; i--;) {
    for (int j = 0; j < n; j++) {
      for (int k = i + 1; k < n; k++) B[i][j] -= A[i][k] * B[k][j];
      B[i][j] *= A[i][i];
    }
  }
}

// One-sided Jacobi, with the rule of `orthogonalise` for its last sweep. Returns the V for which VB
// has orthogonal rows, and puts their squared norms into `squares`.
template <int n>
Square<n> orthogonalising(Square<n> B, Mask going, double tolerance, Number* squares) {
  Square<n> V = diagonal<n>(1);
  auto overlap = [&](int i, int j) {
    Number sum{};
    for (int k = 0; k < n; k++) sum += B[i][k] * B[j][k];
    return sum;
  };
  for (int i = 0; i < n; i++) squares[i] = overlap(i, i);
  for (int sweep = 0; sweep < kMostSweeps && any(going); sweep++) {
    Number most{}, angle{};  // the largest overlap and tangent of the sweep, squared
    for (int gap = 1; gap < n; gap++) {  // in this order, rotations seldom wait for each other
      for (int first = 0; first < gap; first++) {
        for (int i = first, j = i + gap; j < n; i = j, j += gap) {
          const Number gamma = overlap(i, j), half = (squares[j] - squares[i]) / 2;
          const Number length = root(half * half + gamma * gamma);
          const Number tangent = gamma / (half < 0 ? half - length : half + length);
          const Mask wanted = going & (gamma * gamma > 0);
          const Number cosine = wanted ? root(0.5 + 0.5 * size(half) / length) : all(1);
          const Number sine = wanted ? cosine * tangent : 0;
          most = larger(most, gamma * gamma / (squares[i] * squares[j]));
          angle = larger(angle, tangent * tangent);
          for (Square<n>* A : {&B, &V}) {
            for (int k = 0; k < n; k++) {
              const Number u = (*A)[i][k], v = (*A)[j][k];
              (*A)[i][k] = cosine * u - sine * v, (*A)[j][k] = sine * u + cosine * v;
            }
          }
          squares[i] = overlap(i, i), squares[j] = overlap(j, j);
        }
      }
    }
    going &= most * larger(most, angle) > tolerance * tolerance;
  }
  return V;
}

}  // namespace
}  // namespace lanes
