// Linear systems and eigenvectors. Golub and Van Loan, Matrix Computations, 3.4, 5.2, 8.3 and 8.5.

#pragma once

#include "matrix.h"

namespace {

// The most rows that a matrix may have here.
constexpr int kMostRows = 256;
// Jacobi's method converges quadratically, in about ten sweeps from a cold start.
constexpr int kMostSweeps = 40;

// A⁻¹B, by elimination with row pivoting, in A's memory. A singular A gives entries that are huge
// or not finite. `Stride` is that of both, if it is known when compiling.
template <class T, int Stride>
NOINLINE Matrix<T> eliminate(const Matrix<T>& given, const Matrix<T>& right) {
  constexpr int W = kLanes<T>, kBlock = 4;
  const int n = given.rows, width = Stride ? Stride : given.stride;
  const int length = Stride ? Stride : right.stride;
  Matrix<T> multipliers(given.pool, n, n), result(given.pool, n, right.cols);
  T *const A = given.data, *const L = multipliers.data, *const Z = result.data;
  int order[kMostRows];
  T reciprocals[kMostRows];
  for (int i = 0; i < n; i++) order[i] = i;
  for (int k = 0; k < n; k++) {
    int pivot = k;
    T largest = std::abs(A[k * width + k]);
    for (int i = k + 1; i < n; i++) {
      T size = std::abs(A[i * width + k]);
      pivot = size > largest ? i : pivot;
      largest = std::max(largest, size);
    }
    const T reciprocal = reciprocals[k] = 1 / A[pivot * width + k];
    std::swap(order[k], order[pivot]);
    const int first = Stride ? 0 : k & -W;
    for (int j = first; j < width; j += W) {
      Vector<T> upper = get(A + k * width + j), lower = get(A + pivot * width + j);
      put(A + pivot * width + j, upper), put(A + k * width + j, lower);
    }
    for (int i = k + 1; i < n; i++) {
      T factor = L[order[i] * width + k] = A[i * width + k] * reciprocal;
      for (int j = first; j < width; j += W) {
        put(A + i * width + j, get(A + i * width + j) - factor * get(A + k * width + j));
      }
    }
  }

  // Row i of Z becomes factor·(start − Σ weights[k]·Z[k]), over first ≤ k < last.
  auto substitute = [=](int i, const T* start, const T* weights, int first, int last, T factor) {
    for (int j = 0; j < length; j += W) {
      Vector<T> v = get(start + j);
      for (int k = first; k < last; k++) {  // the row that was finished last comes last
        const int row = first > i ? first + last - 1 - k : k;
        v -= weights[row] * get(Z + row * length + j);
      }
      put(Z + i * length + j, v * factor);
    }
  };
  if (Stride) {
    for (int i = 0; i < n; i++) substitute(i, right[order[i]], L + order[i] * width, 0, i, 1);
    for (int i = n; i--;) substitute(i, Z + i * length, A + i * width, i + 1, n, reciprocals[i]);
    return result;
  }
  // Longer rows go in blocks, so that most of the work is a product.
  for (int top = 0; top < n; top += kBlock) {
    const int end = std::min(top + kBlock, n);
    T weights[kBlock * kMostRows], *block = Z + top * length;
    for (int i = top; i < end; i++) {
      std::copy_n(right[order[i]], length, Z + i * length);
      std::copy_n(L + order[i] * width, top, weights + (i - top) * top);
    }
    if (top) multiply<T>(block, block, -1, {weights, end - top, top, top, 1}, Z, length);
    for (int i = top; i < end; i++) substitute(i, Z + i * length, L + order[i] * width, top, i, 1);
  }
  for (int end = n; end > 0; end -= kBlock) {
    const int top = std::max(end - kBlock, 0);
    T* block = Z + top * length;
    const Left<T> weights(A + top * width + end, end - top, n - end, width, 1);
    if (end < n) multiply<T>(block, block, -1, weights, Z + end * length, length);
    for (int i = end; i-- > top;) {
      substitute(i, Z + i * length, A + i * width, i + 1, end, reciprocals[i]);
    }
  }
  return result;
}

template <class T>
Matrix<T> solve(Matrix<T>&& A, const Matrix<T>& B) {
  constexpr int W = kLanes<T>;
  if (A.stride == W && B.stride == W) return eliminate<T, W>(A, B);
  if (A.stride == 2 * W && B.stride == 2 * W) return eliminate<T, 2 * W>(A, B);
  return eliminate<T, 0>(A, B);
}

// A's rows by Gram and Schmidt's method, twice over. V's rows are combined along with them.
template <class T>
NOINLINE Matrix<T> orthonormalised(const Matrix<T>& A, Matrix<T>& V) {
  Matrix<T> Q(A.pool, A.rows, A.cols);
  T overlaps[kMostRows];
  for (int i = 0; i < A.rows; i++) {
    const T* row = A[i];
    for (int pass = 0; pass < 2; pass++, row = Q[i]) {
      overlaps_with<T, 1>(overlaps, Q.data, {row}, i, Q.stride, 0);
      combine<T>(Q[i], 1, row, overlaps, Q.data, i, Q.stride);
      combine<T>(V[i], 1, V[i], overlaps, V.data, i, V.stride);
    }
    const T factor = 1 / std::sqrt(dot(row, row, Q.stride));
    scale(Q[i], factor, row, Q.stride), scale(V[i], factor, V[i], V.stride);
  }
  return Q;
}

// Stored like the rows. Singular ones give entries that are huge or not finite, which a solve with
// their Gram matrix would not.
template <class T>
NOINLINE Matrix<T> pseudo_inverse(const Matrix<T>& A) {
  Matrix<T> inverse = identity<T>(A.pool, A.rows), rows = orthonormalised(A, inverse);
  return product(adjoint(inverse), rows);
}

template <class T>
inline void rotate(T* a, T* b, T cosine, T sine, int count) {
  for (int j = 0; j < count; j += kLanes<T>) {
    Vector<T> u = get(a + j), v = get(b + j);
    put(a + j, cosine * u - sine * v), put(b + j, sine * u + cosine * v);
  }
}

// One-sided Jacobi: rotates the rows of B until they are orthogonal, and those of V along with
// them. Working on B, and not on BBᴴ, does not square the condition number. B has a norm of about
// 1. Each complex row is `parts` = 2 real ones, z and iz. `squares` gets the rows' squared norms.
template <class T>
NOINLINE void orthogonalise(Matrix<T>& rows, Matrix<T>& vectors, int parts, double tolerance,
                            double* squares) {
  struct Rotation {
    int i, j;
    double real, imaginary;
    T cosine, sine;
  } rotations[kMostRows / 2];
  const Matrix<T> B = rows.view(), V = vectors.view();
  const int count = B.rows / parts, last = (count - 1) | 1;
  const double eps = std::numeric_limits<T>::epsilon();
  auto turn = [&](int i, int j, T cosine, T sine) {
    rotate(B[i], B[j], cosine, sine, B.stride), rotate(V[i], V[j], cosine, sine, V.stride);
  };
  for (int sweep = 0, done = false;; sweep++) {
    for (int i = 0; i < count; i++) squares[i] = dot(B[parts * i], B[parts * i], B.stride);
    if (done || sweep == kMostSweeps) return;
    double overlap = 0, angle = 0;  // the largest of the sweep, squared
    // A round pairs all rows off, so that its rotations do not wait for each other.
    for (int round = 0; round < last; round++) {
      int found = 0;
      for (int k = count & 1; 2 * k < last; k++) {
        int i = round + k - (round + k >= last ? last : 0);
        int j = k ? round - k + (round < k ? last : 0) : last;
        const T *a = B[parts * i], *b = B[parts * j];
        double real = dot(a, b, B.stride);
        double imaginary = parts == 2 ? dot(a, b + B.stride, B.stride) : 0;
        rotations[found] = {i, j, real, imaginary, 1, 0};
        found += real * real + imaginary * imaginary > eps * eps * std::abs(squares[i] * squares[j]);
      }
      for (Rotation* r = rotations; r < rotations + found; r++) {
        double gamma = r->real, &alpha = squares[r->i], &beta = squares[r->j];
        if (parts == 2) {  // a phase on row j makes the overlap real
          gamma = std::sqrt(r->real * r->real + r->imaginary * r->imaginary);
          turn(2 * r->j, 2 * r->j + 1, r->real / gamma, -r->imaginary / gamma);
        }
        double half = (beta - alpha) / 2, root = std::sqrt(half * half + gamma * gamma);
        double tangent = gamma / (half + std::copysign(root, half));
        double cosine = std::sqrt(0.5 + 0.5 * std::abs(half) / root);
        overlap = std::max(overlap, gamma * gamma / std::abs(alpha * beta));
        angle = std::max(angle, tangent * tangent);
        r->cosine = cosine, r->sine = cosine * tangent;
        alpha -= tangent * gamma, beta += tangent * gamma;
      }
      for (Rotation* r = rotations; r < rotations + found; r++) {
        for (int k = 0; k < parts; k++) turn(parts * r->i + k, parts * r->j + k, r->cosine, r->sine);
      }
    }
    // What a sweep leaves behind is about its overlaps times its angles.
    done = overlap * std::max(overlap, angle) <= tolerance * tolerance;
  }
}

// Reduces a symmetric A, in its own memory, to the tridiagonal VAVᵀ, and returns V.
template <class T>
NOINLINE Matrix<T> tridiagonalise(const Matrix<T>& given, double* diagonal, double* beside) {
  constexpr int W = kLanes<T>;
  const Matrix<T> A = given.view();
  const int n = A.rows;
  T p[kMostRows];
  // p = Σ v[i]·B[i] over the rows after k, from column `first` on.
  auto gather = [&](const T* v, const Matrix<T>& B, int k, int first) {
    for (int j = first; j < A.stride; j += W) {
      Vector<T> sums[4] = {};
      int i = k + 1;
      for (; i + 4 <= n; i += 4) {
        UNROLLED for (int m = 0; m < 4; m++) sums[m] += v[i + m] * get(B[i + m] + j);
      }
      for (; i < n; i++) sums[0] += v[i] * get(B[i] + j);
      put(p + j, sums[0] + sums[1] + (sums[2] + sums[3]));
    }
  };
  for (int k = 0; k + 1 < n; k++) {  // row k becomes the v of the reflection I − vvᵀ
    T* v = A[k];
    const int first = (k + 1) & -W, count = A.stride - first;
    diagonal[k] = v[k];
    std::fill_n(v, k + 1, T(0));
    const double square = dot(v + first, v + first, count);
    bool vanishes = square * std::numeric_limits<T>::epsilon() < std::numeric_limits<T>::min();
    beside[k] = vanishes ? 0 : -std::copysign(std::sqrt(square), v[k + 1]);
    const double half = square - beside[k] * v[k + 1];
    v[k + 1] -= beside[k];
    scale<T>(v + first, vanishes ? 0 : 1 / std::sqrt(half), v + first, count);
    gather(v, A, k, first);
    add<T>(p + first, p + first, dot(p + first, v + first, count) / -2, v + first, count);
    for (int i = k + 1; i < n; i++) {
      const T of_p = v[i], of_v = p[i];
      T* row = A[i];
      for (int j = first; j < A.stride; j += W) {
        put(row + j, get(row + j) - of_p * get(p + j) - of_v * get(v + j));
      }
    }
  }
  diagonal[n - 1] = A[n - 1][n - 1];
  const Matrix<T> whole = identity<T>(A.pool, n), Q = whole.view();
  for (int k = n - 2; k >= 0; k--) {
    const int first = (k + 1) & -W;
    gather(A[k], Q, k, first);
    for (int i = k + 1; i < n; i++) {
      add(Q[i] + first, Q[i] + first, -A[k][i], p + first, Q.stride - first);
    }
  }
  return transposed(Q);
}

// The eigenvectors, as rows, of a symmetric A of norm about 1, by implicit QR steps with
// Wilkinson's shift. They are those of a matrix within about `slack` of A. Overwrites A.
template <class T>
NOINLINE Matrix<T> eigenvectors(const Matrix<T>& A, double slack, double* values) {
  double *d = values, e[kMostRows];
  Matrix<T> V = tridiagonalise(A, d, e);
  const double eps = std::numeric_limits<T>::epsilon();
  auto couples = [&](int i) {
    return std::abs(e[i]) > slack + eps * (eps + std::abs(d[i]) + std::abs(d[i + 1]));
  };
  for (int last = A.rows - 1, steps = 0; last > 0;) {
    if (!couples(last - 1) || ++steps > kMostSweeps) {
      last--, steps = 0;
      continue;
    }
    int top = last - 1;
    while (top > 0 && couples(top - 1)) top--;
    if (top > 0) e[top - 1] = 0;
    const double half = (d[last - 1] - d[last]) / 2, square = e[last - 1] * e[last - 1];
    const double root = std::copysign(std::sqrt(half * half + square), half);
    double x = d[top] - (d[last] - square / (half + root)), bulge = e[top];
    for (int k = top; k < last && bulge * bulge > 0; k++) {
      const double length = std::sqrt(x * x + bulge * bulge), c = x / length, s = bulge / length;
      if (k > top) e[k - 1] = length;
      const double mixed = s * (d[k + 1] - d[k]) + 2 * c * e[k];
      d[k] += s * mixed, d[k + 1] -= s * mixed, x = e[k] = c * mixed - e[k];
      if (k + 1 < last) bulge = s * e[k + 1], e[k + 1] *= c;
      rotate<T>(V[k], V[k + 1], c, -s, V.stride);
    }
  }
  return V;
}

}  // namespace
