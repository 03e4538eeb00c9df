// Tiny real square matrices, with a different problem in each lane of a vector.
//
// Their rows would leave most of a vector empty, and their time would go to loops and to waiting
// for roots and quotients. All arithmetic is in double. Masks stand in for branches, so that no
// problem's result depends on its neighbours.

#pragma once

#include "factor.h"

namespace lanes {
namespace {

// Beyond this size, a row to a vector is as fast.
constexpr int kLargest = 6;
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

struct Square {
  int n;
  Number entries[kLargest * kLargest];

  explicit Square(int n) : n(n) {}
  Square(const Square& other) : n(other.n) { std::copy_n(other.entries, n * n, entries); }
  Number* operator[](int row) { return entries + row * n; }
  const Number* operator[](int row) const { return entries + row * n; }
};

// A matrix or its transpose, as a factor of a product.
struct Factor {
  const Square& matrix;
  bool is_transposed;

  Factor(const Square& matrix, bool is_transposed = false)
      : matrix(matrix), is_transposed(is_transposed) {}
};

inline Factor adjoint(const Square& A) { return {A, true}; }

// The matrix whose entry number i is entry(i).
template <class Entry>
inline Square filled(int n, Entry entry) {
  Square A(n);
  for (int i = 0; i < n * n; i++) A.entries[i] = entry(i);
  return A;
}

NOINLINE Square identity(int n) {
  Square I = filled(n, [](int) { return Number{}; });
  for (int i = 0; i < n; i++) I[i][i] += 1;
  return I;
}

NOINLINE Square scaled(Number factor, const Square& A) {
  return filled(A.n, [&](int i) { return factor * A.entries[i]; });
}

NOINLINE Square weighed(const Square& A, const Square& weights) {
  return filled(A.n, [&](int i) { return A.entries[i] * weights.entries[i]; });
}

NOINLINE Square sum(const Square& A, Number factor, const Square& B) {
  return filled(A.n, [&](int i) { return A.entries[i] + factor * B.entries[i]; });
}

NOINLINE Number dot(const Square& A, const Square& B) {
  Number sum{};
  for (int i = 0; i < A.n * A.n; i++) sum += A.entries[i] * B.entries[i];
  return sum;
}

inline Number norm(const Square& A) { return root(dot(A, A)); }

template <int N = kLargest>
NOINLINE void multiply(Square& C, const Square* base, double alpha, Factor A, Factor B) {
  if constexpr (N > 1) {
    if (C.n < N) return multiply<N - 1>(C, base, alpha, A, B);
  }
  const int down = A.is_transposed ? 1 : N, depth = B.is_transposed ? 1 : N;
  const int across = N + 1 - down, along = N + 1 - depth;
  for (int i = 0; i < N; i++) {
    Number sums[N] = {};
    for (int k = 0; k < N; k++) {
      const Number a = A.matrix.entries[i * down + k * across];
      UNROLLED for (int j = 0; j < N; j++) sums[j] += a * B.matrix.entries[k * depth + j * along];
    }
    UNROLLED for (int j = 0; j < N; j++) {
      C.entries[i * N + j] = base ? base->entries[i * N + j] + alpha * sums[j] : alpha * sums[j];
    }
  }
}

// base + alpha·AB.
inline Square product(Factor A, Factor B, double alpha = 1, const Square* base = nullptr) {
  Square C(A.matrix.n);
  multiply(C, base, alpha, A, B);
  return C;
}

inline void add_product(Square& C, Factor A, Factor B) { multiply(C, &C, 1, A, B); }

// B becomes A⁻¹B, by elimination with row pivoting.
NOINLINE void solve(Square A, Square& B) {
  const int n = A.n;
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
NOINLINE Square orthogonalising(Square B, Mask going, double tolerance, Number* squares) {
  const int n = B.n;
  Square V = identity(n);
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
          for (Square* A : {&B, &V}) {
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
