// Small real matrices, with a different problem in each lane of a vector.
//
// Their rows would leave most of a vector empty, and their time would go to loops and to waiting
// for roots and quotients. All arithmetic is in double. Masks stand in for branches, so that no
// problem's result depends on its neighbours. The functions here take a `Square` of squares.h or a
// `Block` of blocks.h.

#pragma once

#include "newton.h"

namespace lanes {
namespace {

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
inline Number larger_or_nan(Number a, Number b) { return ((a > b) | (a != a)) ? a : b; }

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

inline Number dot(const Number* a, const Number* b, int count) {
  Number sums[4] = {};
  int i = 0;
  for (; i + 4 <= count; i += 4) {
    UNROLLED for (int k = 0; k < 4; k++) sums[k] += a[i + k] * b[i + k];
  }
  for (; i < count; i++) sums[0] += a[i] * b[i];
  return sums[0] + sums[1] + (sums[2] + sums[3]);
}

// The matrix in the shape of `like` whose entry number i is entry(i).
template <class M, class Entry>
inline M filled(const M& like, Entry entry) {
  M A = like.blank();
  for (int i = 0; i < A.count(); i++) A.entries[i] = entry(i);
  return A;
}

template <class M>
inline M scaled(Number factor, const M& A) {
  return filled(A, [&](int i) { return factor * A.entries[i]; });
}

template <class M>
inline M sum(const M& A, double factor, const M& B) {
  return filled(A, [&](int i) { return A.entries[i] + factor * B.entries[i]; });
}

template <class M>
inline M weighed(const M& A, const M& weights) {
  return filled(A, [&](int i) { return A.entries[i] * weights.entries[i]; });
}

template <class M>
inline M chosen(Mask wanted, const M& A, const M& B) {
  return filled(A, [&](int i) { return wanted ? A.entries[i] : B.entries[i]; });
}

template <class M>
inline Number norm(const M& A) {
  return root(dot(A, A));
}

template <class M>
inline Secant<Number> secant_of(const M& s, const M& y) {
  return {dot(s, s), dot(s, y), dot(y, y)};
}

template <class M>
Number longest_row(const M& A) {
  Number most{};
  for (int i = 0; i < A.rows; i++) {
    Number sum{};
    for (int j = 0; j < A.cols; j++) sum += A[i][j] * A[i][j];
    most = larger_or_nan(sum, most);
  }
  return root(most);
}

// NaN if there is one.
template <class M>
inline Number largest_entry(const M& A) {
  Number most{};
  for (int i = 0; i < A.count(); i++) most = larger_or_nan(size(A.entries[i]), most);
  return most;
}

// Whether no entry is NaN or beyond the limit.
template <class M>
inline Mask is_within(const M& A, double limit) {
  Mask within = ~Mask{};
  for (int i = 0; i < A.count(); i++) within &= size(A.entries[i]) <= limit;
  return within;
}

// Σ |AᵢⱼBᵢⱼ|.
template <class M>
inline Number entrywise(const M& A, const M& B) {
  Number total{};
  for (int i = 0; i < A.count(); i++) total += size(A.entries[i] * B.entries[i]);
  return total;
}

// The eighth root of ‖A⁴‖², a closer bound on the eigenvalues, as a share of ‖A‖.
template <class M>
Number radius_share(const M& A, Number norm_of_A) {
  const M unit = scaled(1 / norm_of_A, A), second = product(unit, unit);
  return root(root(norm(product(second, second))));
}

// A⁻¹B, by elimination with row pivoting.
template <class M, class N>
NOINLINE N solved(M A, N B) {
  const int n = A.rows, m = B.cols;
  auto swap = [](Mask wanted, Number& a, Number& b) {
    const Number first = wanted ? b : a;
    b = wanted ? a : b, a = first;
  };
  for (int k = 0; k < n; k++) {
    for (int i = k + 1; i < n; i++) {
      const Mask is_larger = size(A[i][k]) > size(A[k][k]);
      for (int j = k; j < n; j++) swap(is_larger, A[k][j], A[i][j]);
      for (int j = 0; j < m; j++) swap(is_larger, B[k][j], B[i][j]);
    }
    A[k][k] = 1 / A[k][k];
    for (int i = k + 1; i < n; i++) {
      const Number factor = A[i][k] * A[k][k];
      for (int j = k + 1; j < n; j++) A[i][j] -= factor * A[k][j];
      for (int j = 0; j < m; j++) B[i][j] -= factor * B[k][j];
    }
  }
  for (int i = n; i--;) {
    for (int j = 0; j < m; j++) {
      Number entry = B[i][j];
      for (int k = i + 1; k < n; k++) entry -= A[i][k] * B[k][j];
      B[i][j] = entry * A[i][i];
    }
  }
  return B;
}

// As `orthogonalise` of factor.h, for a square B, where `going` holds.
template <class M>
void orthogonalise(M B, M& V, Mask going, Number tolerance, Number* squares) {
  const int n = B.rows;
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
          for (M* A : {&B, &V}) {
            Number *const upper = (*A)[i], *const lower = (*A)[j];
            for (int k = 0; k < n; k++) {
              const Number u = upper[k], v = lower[k];
              upper[k] = cosine * u - sine * v, lower[k] = sine * u + cosine * v;
            }
          }
          squares[i] = overlap(i, i), squares[j] = overlap(j, j);
        }
      }
    }
    going &= most * larger(most, angle) > tolerance * tolerance;
  }
}

// As that of newton.h. `precondition` may change the residual, and return a view of it.
template <class M, class Hessian, class Precondition>
M steihaug(Hessian hessian, Precondition precondition, M residual, Number room, Number left) {
  const M first = precondition(residual);
  M p = first, step = filled(p, [](int) { return Number{}; });
  Number rz = dot(residual, p), sp{}, pp = rz;
  const Number enough = left * left * rz;
  Mask going = (rz > enough) & (room > 0);
  for (int count = 0; count < kMostProducts && any(going); count++) {
    const M Hp = hessian(p);
    const Number curvature = dot(p, Hp), to_edge = room / (sp + root(sp * sp + pp * room));
    const Mask inside = curvature * to_edge > rz;
    const Number alpha = inside ? rz / curvature : to_edge, before = rz;
    for (int i = 0; i < p.count(); i++) {
      step.entries[i] = going ? step.entries[i] + alpha * p.entries[i] : step.entries[i];
      residual.entries[i] -= alpha * Hp.entries[i];
    }
    if (!any(going &= inside)) break;
    const M z = precondition(residual);
    rz = dot(residual, z);
    const Number beta = rz / before;
    room -= alpha * (2 * sp + alpha * pp);
    sp = beta * (sp + alpha * pp), pp = rz + beta * beta * pp;
    going &= (rz > enough) & (room > 0);
    for (int i = 0; i < p.count(); i++) p.entries[i] = going ? z.entries[i] + beta * p.entries[i] : 0;
  }
  return step;
}

}  // namespace
}  // namespace lanes
