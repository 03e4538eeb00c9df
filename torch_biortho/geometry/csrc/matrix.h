// Small real matrices, with each row padded by zeros to whole vectors.

#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstddef>
#include <cstring>
#include <limits>
#include <new>
#include <tuple>
#include <utility>

namespace {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

#define UNROLLED _Pragma("GCC unroll 16")
#define NOINLINE __attribute__((noinline))

template <class T>
struct Simd {
  typedef T Vector __attribute__((vector_size(kVectorBytes)));
};
template <class T>
using Vector = typename Simd<T>::Vector;
template <class T>
constexpr int kLanes = kVectorBytes / sizeof(T);

template <class T>
Vector<T> get(const T* from) {
  Vector<T> v;
  std::memcpy(&v, from, sizeof v);
  return v;
}

template <class T>
void put(T* to, Vector<T> v) {
  std::memcpy(to, &v, sizeof v);
}

template <class T>
int padded(int count) {
  return (count + kLanes<T> - 1) & -kLanes<T>;
}

// One stage of a transposition: swap a's odd blocks of `Size` lanes with b's even ones.
template <class T, int Size, size_t... I>
void swap_blocks(Vector<T>& a, Vector<T>& b, std::index_sequence<I...>) {
  constexpr int W = kLanes<T>;
#if defined(__clang__)
  Vector<T> even = __builtin_shufflevector(a, b, (I & Size ? W + I - Size : I)...);
  b = __builtin_shufflevector(a, b, (I & Size ? W + I : I + Size)...);
#else
  using Order = decltype(a < b);
  Vector<T> even = __builtin_shuffle(a, b, Order{(I & Size ? W + I - Size : I)...});
  b = __builtin_shuffle(a, b, Order{(I & Size ? W + I : I + Size)...});
#endif
  a = even;
}

template <class T, int Size = kLanes<T> / 2>
inline T sum_of_lanes(Vector<T> a) {
  Vector<T> b = a;
  swap_blocks<T, Size>(a, b, std::make_index_sequence<kLanes<T>>());
  if constexpr (Size > 1) return sum_of_lanes<T, Size / 2>(a + b);
  return (a + b)[0];
}

template <class T>
inline T dot(const T* a, const T* b, int count) {
  constexpr int W = kLanes<T>;
  Vector<T> even{}, odd{};
  int i = 0;
  for (; i + 2 * W <= count; i += 2 * W) {
    even += get(a + i) * get(b + i);
    odd += get(a + i + W) * get(b + i + W);
  }
  if (i + W <= count) even += get(a + i) * get(b + i), i += W;
  T sum = sum_of_lanes<T>(even + odd);
  for (; i < count; i++) sum += a[i] * b[i];
  return sum;
}

// out = a + factor·b. `out` may be a or b.
template <class T>
inline void add(T* out, const T* a, T factor, const T* b, int count) {
  int i = 0;
  for (; i + kLanes<T> <= count; i += kLanes<T>) put(out + i, get(a + i) + factor * get(b + i));
  for (; i < count; i++) out[i] = a[i] + factor * b[i];
}

// out = factor·a. `out` may be a.
template <class T>
inline void scale(T* out, T factor, const T* a, int count) {
  int i = 0;
  for (; i + kLanes<T> <= count; i += kLanes<T>) put(out + i, factor * get(a + i));
  for (; i < count; i++) out[i] = factor * a[i];
}

// The products of each v with `used` vectors of `count` entries. Meanwhile the same vectors `ahead`
// entries further on come into the cache: the hardware does not foresee so many short streams.
template <class T, int M>
NOINLINE void overlaps_with(T* out, const T* vectors, std::array<const T*, M> v, int used,
                            ptrdiff_t count, ptrdiff_t ahead) {
  constexpr int W = kLanes<T>, K = 5;
  for (int first = 0; first < used; first += K) {
    const T* rows[K];
    Vector<T> sums[M][K] = {};
    UNROLLED for (int k = 0; k < K; k++) rows[k] = vectors + std::min(first + k, used - 1) * count;
    ptrdiff_t i = 0;
    for (; i + W <= count; i += W) {
      UNROLLED for (int k = 0; k < K; k++) {
        UNROLLED for (int m = 0; m < M; m++) sums[m][k] += get(rows[k] + i) * get(v[m] + i);
        __builtin_prefetch(rows[k] + i + ahead, 0, 2);
      }
    }
    UNROLLED for (int m = 0; m < M; m++) {
      UNROLLED for (int k = 0; k < K; k++) {
        T sum = sum_of_lanes<T>(sums[m][k]);
        for (ptrdiff_t j = i; j < count; j++) sum += rows[k][j] * v[m][j];
        if (first + k < used) out[m * used + first + k] = sum;
      }
    }
  }
}

// out = factor·start − Σ weights[k]·vectors[k], for `used` vectors. `out` may be `start`.
template <class T>
NOINLINE void combine(T* out, T factor, const T* start, const T* weights, const T* vectors, int used,
                      ptrdiff_t count) {
  constexpr int W = kLanes<T>, V = 4;
  ptrdiff_t i = 0;
  for (; i + V * W <= count; i += V * W) {
    Vector<T> sums[V];
    UNROLLED for (int v = 0; v < V; v++) sums[v] = factor * get(start + i + v * W);
    for (int k = 0; k < used; k++) {
      UNROLLED for (int v = 0; v < V; v++) {
        sums[v] -= weights[k] * get(vectors + k * count + i + v * W);
      }
    }
    UNROLLED for (int v = 0; v < V; v++) put(out + i + v * W, sums[v]);
  }
  if (i == count) return;
  scale(out + i, factor, start + i, count - i);
  for (int k = 0; k < used; k++) add(out + i, out + i, -weights[k], vectors + k * count + i, count - i);
}

// Blocks of one size for one thread. The last one returned goes out first, still in the cache.
class Pool {
 public:
  explicit Pool(size_t bytes) : bytes_(bytes) {}
  Pool(const Pool&) = delete;
  ~Pool() {
    while (free_) ::operator delete(take(), kAlignment);
  }
  void* take() {
    if (!free_) return ::operator new(bytes_, kAlignment);
    void* block = free_;
    std::memcpy(&free_, block, sizeof free_);
    return block;
  }
  void give(void* block) {
    std::memcpy(block, &free_, sizeof free_);
    free_ = block;
  }

 private:
  static constexpr std::align_val_t kAlignment{64};
  size_t bytes_;
  void* free_ = nullptr;
};

template <class T>
struct Matrix {
  Pool* pool;
  T* data;
  int rows, cols, stride;
  bool owned;

  Matrix(Pool* pool, int rows, int cols)
      : pool(pool), data(static_cast<T*>(pool->take())), rows(rows), cols(cols),
        stride(padded<T>(cols)), owned(true) {}
  // A view, only to be read, of rows that need no padding.
  Matrix(Pool* pool, int rows, int cols, const T* memory)
      : pool(pool), data(const_cast<T*>(memory)), rows(rows), cols(cols),
        stride(padded<T>(cols)), owned(false) {}
  Matrix(Matrix&& other)
      : pool(other.pool), data(other.data), rows(other.rows), cols(other.cols),
        stride(other.stride), owned(std::exchange(other.owned, false)) {}
  ~Matrix() {
    if (owned) pool->give(data);
  }
  T* operator[](int row) const { return data + row * stride; }
  int size() const { return rows * stride; }
  Matrix view() const { return Matrix(pool, rows, cols, data); }
};

// A matrix or its transpose, as the left factor of a product, where both cost the same.
template <class T>
struct Left {
  const T* data;
  int rows, cols, down, across;

  Left(const Matrix<T>& A) : Left(A.data, A.rows, A.cols, A.stride, 1) {}
  Left(const T* data, int rows, int cols, int down, int across)
      : data(data), rows(rows), cols(cols), down(down), across(across) {}
};

template <class T>
Left<T> adjoint(const Matrix<T>& A) {
  return {A.data, A.cols, A.rows, 1, A.stride};
}

// R rows and V vectors of a product, in registers. Rows past the end repeat the last.
template <class T, int R, int V>
inline void multiply_tile(T* C, const T* base, T alpha, const Left<T>& A, const T* B, int stride) {
  constexpr int W = kLanes<T>;
  const int rows = A.rows, depth = A.cols;
  const ptrdiff_t down = A.down, across = A.across;
  for (int top = 0; top < rows; top += R) {
    Vector<T> sums[R][V] = {};
    ptrdiff_t row[R];
    UNROLLED for (int i = 0; i < R; i++) row[i] = std::min(top + i, rows - 1);
    for (ptrdiff_t k = 0; k < depth; k++) {
      UNROLLED for (int i = 0; i < R; i++) {
        T a = A.data[row[i] * down + k * across];
        UNROLLED for (int v = 0; v < V; v++) sums[i][v] += a * get(B + k * stride + v * W);
      }
    }
    UNROLLED for (int i = 0; i < R; i++) {
      if (top + i >= rows) break;
      UNROLLED for (int v = 0; v < V; v++) {
        ptrdiff_t at = row[i] * stride + v * W;
        put(C + at, base ? get(base + at) + alpha * sums[i][v] : alpha * sums[i][v]);
      }
    }
  }
}

// C = base + alpha·AB. `base` may be null, or C.
template <class T>
NOINLINE void multiply(T* C, const T* base, T alpha, const Left<T>& A, const T* B, int stride) {
  constexpr int W = kLanes<T>;
  for (int j = 0; j < stride;) {
    const T* from = base ? base + j : nullptr;
    int left = (stride - j) / W, taken = left == 4 ? 2 : std::min(left, 3);
    if (taken == 3) multiply_tile<T, 4, 3>(C + j, from, alpha, A, B + j, stride);
    else if (taken == 2) multiply_tile<T, 4, 2>(C + j, from, alpha, A, B + j, stride);
    else if (A.rows > 4) multiply_tile<T, 8, 1>(C + j, from, alpha, A, B + j, stride);
    else multiply_tile<T, 4, 1>(C + j, from, alpha, A, B + j, stride);
    j += taken * W;
  }
}

template <class T, class L>
Matrix<T> product(const L& A, const Matrix<T>& B, double alpha = 1, const T* base = nullptr) {
  Left<T> left(A);
  Matrix<T> C(B.pool, left.rows, B.cols);
  multiply<T>(C.data, base, alpha, left, B.data, B.stride);
  return C;
}

// C += alpha·AB.
template <class T, class L>
void add_product(const Matrix<T>& C, const L& A, const Matrix<T>& B, double alpha = 1) {
  multiply<T>(C.data, C.data, alpha, Left<T>(A), B.data, B.stride);
}

template <class T, int Size>
inline void transpose_block(Vector<T>* v) {
  UNROLLED for (int i = 0; i < kLanes<T>; i++) {
    if (!(i & Size)) swap_blocks<T, Size>(v[i], v[i + Size], std::make_index_sequence<kLanes<T>>());
  }
  if constexpr (Size > 1) transpose_block<T, Size / 2>(v);
}

template <class T>
NOINLINE Matrix<T> transposed(const Matrix<T>& A) {
  constexpr int W = kLanes<T>;
  Matrix<T> B(A.pool, A.cols, A.rows);
  const Matrix<T> from = A.view(), to = B.view();  // copies that no store can alias
  for (int i = 0; i < from.rows; i += W) {
    for (int j = 0; j < from.cols; j += W) {
      Vector<T> v[W];
      UNROLLED for (int k = 0; k < W; k++) {
        v[k] = i + k < from.rows ? get(from[i + k] + j) : Vector<T>{};
      }
      transpose_block<T, W / 2>(v);
      UNROLLED for (int k = 0; k < W; k++) {
        if (j + k < from.cols) put(to[j + k] + i, v[k]);
      }
    }
  }
  return B;
}

template <class T>
NOINLINE Matrix<T> scaled(double factor, const Matrix<T>& A) {
  Matrix<T> B(A.pool, A.rows, A.cols);
  scale<T>(B.data, factor, A.data, A.size());
  return B;
}

// Entry by entry.
template <class T>
inline Matrix<T> weighed(const Matrix<T>& A, const Matrix<T>& weights) {
  Matrix<T> B(A.pool, A.rows, A.cols);
  const T *from = A.data, *by = weights.data;
  T* to = B.data;
  for (int i = 0, size = A.size(); i < size; i += kLanes<T>) {
    put(to + i, get(from + i) * get(by + i));
  }
  return B;
}

// factor·A in another precision. The product is formed in double, whose range is wider.
template <class To, class From>
NOINLINE Matrix<To> converted(const Matrix<From>& A, double factor) {
  constexpr int W = kLanes<double>;
  typedef From Given __attribute__((vector_size(W * sizeof(From))));
  typedef To Wanted __attribute__((vector_size(W * sizeof(To))));
  Matrix<To> B(A.pool, A.rows, A.cols);
  for (int i = 0, rows = A.rows, length = padded<double>(A.cols), end = B.stride; i < rows; i++) {
    const From* from = A[i];
    To* to = B[i];
    put(to + end - kLanes<To>, Vector<To>{});
    for (int j = 0; j < length; j += W) {
      Given given;
      std::memcpy(&given, from + j, sizeof given);
      const Vector<double> product = factor * __builtin_convertvector(given, Vector<double>);
      const Wanted wanted = __builtin_convertvector(product, Wanted);
      std::memcpy(to + j, &wanted, sizeof wanted);
    }
  }
  return B;
}

template <class T>
NOINLINE Matrix<T> sum(const Matrix<T>& A, double factor, const Matrix<T>& B) {
  Matrix<T> C(A.pool, A.rows, A.cols);
  add<T>(C.data, A.data, factor, B.data, A.size());
  return C;
}

template <class T>
NOINLINE T dot(const Matrix<T>& A, const Matrix<T>& B) {
  return dot(A.data, B.data, A.size());
}

// A + shift·I.
template <class T>
Matrix<T> shifted(Matrix<T>&& A, double shift) {
  for (int i = 0; i < A.rows; i++) A[i][i] += shift;
  return std::move(A);
}

template <class T>
NOINLINE Matrix<T> identity(Pool* pool, int size) {
  Matrix<T> I(pool, size, size);
  std::fill_n(I.data, I.size(), T(0));
  return shifted(std::move(I), 1);
}

}  // namespace
