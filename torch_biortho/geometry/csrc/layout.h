// Between a pair's flat memory and padded matrices.
//
// A complex entry a + ib is held as the real block [[a, b], [−b, a]]. Products, adjoints and
// inverses of such matrices are those of real ones, and their even rows are the complex memory.

#pragma once

#include "factor.h"

namespace {

// The sizes of an r × n pair. Lengths count real numbers.
struct Shape {
  int r, n, parts;

  bool square() const { return r == n; }
  int half() const { return r * n * parts; }
  int ambient() const { return 2 * half(); }
  int tangent() const { return square() ? half() : ambient(); }
  int matrices() const { return square() ? 1 : 2; }  // in a tangent vector
  int factor() const { return r * r * parts; }
};

template <class T>
struct Layout : Shape {
  using M = Matrix<T>;

  Pool* pool;

  Layout(const Shape& shape, Pool* pool) : Shape(shape), pool(pool) {}

  // The bytes that hold one flat vector, any matrix of r rows, or one of `rows`.
  static size_t block_bytes(const Shape& s, int rows) {
    return sizeof(T) * padded<T>(std::max(2 * s.r, s.parts * rows)) * padded<T>(s.parts * s.n);
  }
  M scratch() const { return M(pool, 1, ambient()); }

  M load(const T* from, int cols) const { return load(from, cols, r); }
  M load(const T* from, int cols, int rows) const {
    if (parts == 1 && cols % kLanes<T> == 0) return M(pool, rows, cols, from);
    return copy_in(from, cols, rows);
  }

  NOINLINE M copy_in(const T* from, int cols, int rows) const {
    constexpr int W = kLanes<T>;
    const int length = cols * parts, whole = length & -W, step = parts;
    M A(pool, rows * step, length);
    Vector<T> lanes;
    UNROLLED for (int k = 0; k < W; k++) lanes[k] = k;
    const auto inside = lanes < T(length - whole);
    for (int i = 0; i < rows; i++, from += length) {
      T* to = A[i * step];
      for (int j = 0; j < whole; j += W) put(to + j, get(from + j));
      if (whole < length && whole + W <= (rows - i) * length) {  // may read into the next rows
        put(to + whole, inside ? get(from + whole) : Vector<T>{});
      } else if (whole < length) {
        put(to + whole, Vector<T>{});
        UNROLLED for (int k = 0; k < W; k++) {
          if (whole + k < length) to[whole + k] = from[whole + k];
        }
      }
      for (int j = 0; step == 2 && j < A.stride; j += 2) {
        to[A.stride + j] = -to[j + 1], to[A.stride + j + 1] = to[j];
      }
    }
    return A;
  }

  NOINLINE M load_weights(const T* from) const {
    if (parts == 1) return load(from, r);
    M weights = identity<T>(pool, 2 * r);
    for (int i = 0; i < 2 * r; i++) {
      for (int j = 0; j < 2 * r; j++) weights[i][j] = from[i / 2 * r + j / 2];
    }
    return weights;
  }

  // Straight to its place, if its rows need no padding.
  void store_product(T* to, const Left<T>& A, const M& B, T alpha, const T* base = nullptr) const {
    if (parts == 1 && B.cols == B.stride) multiply<T>(to, base, alpha, A, B.data, B.stride);
    else store(product(A, B, alpha, base), to);
  }

  void store(const M& A, T* to) const { store(A, to, r); }
  NOINLINE void store(const M& A, T* to, int rows) const {
    constexpr int W = kLanes<T>;
    const int length = A.cols, down = parts * A.stride;
    const T* from = A.data;
    for (int i = 0; i < rows; i++, to += length, from += down) {
      int j = 0;  // what spills into the next rows is overwritten by them
      for (; j < length && j + W <= (rows - i) * length; j += W) put(to + j, get(from + j));
      if (j >= length) continue;
      UNROLLED for (int k = 0; k < W; k++) {
        if (j + k < length) to[j + k] = from[j + k];
      }
    }
  }
};

}  // namespace
