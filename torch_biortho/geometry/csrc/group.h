// Between a call's arrays, which hold one problem after another, and the lanes of lanes.h.

#pragma once

#include <cstdint>

#include "lanes.h"

namespace lanes {
namespace {

// Consecutive problems' parts of the arrays, each array taken in its turn.
class Group {
 public:
  const int n, count;
  // The problems that a kernel leaves to its namesake.
  Mask left{};

  Group(char* const* arrays, const size_t* steps, size_t first, size_t rows, int n, bool single)
      : n(n), count(std::min<size_t>(kWidth, rows - first)), arrays_(arrays), steps_(steps),
        first_(first), rows_(rows), single_(single) {}

  double epsilon() const {
    return single_ ? std::numeric_limits<float>::epsilon() : std::numeric_limits<double>::epsilon();
  }
  double largest() const {
    return single_ ? std::numeric_limits<float>::max() : std::numeric_limits<double>::max();
  }

  int take() { return next_++; }
  void skip(int arrays) { next_ += arrays; }

  template <class T = double>
  NOINLINE Number number() {
    const int array = take();
    if (count == kWidth && steps_[array]) return widened(at<T>(array, 0));
    Number a{};
    for (int k = 0; k < kWidth; k++) a[k] = *at<T>(array, k);
    return a;
  }
  Mask mask() { return number<uint8_t>() != 0; }

  // `which` is 1 for the second half of an ambient vector.
  template <int n>
  NOINLINE Square<n> read(int array, int which) const {
    Square<n> A;
    single_ ? gather<float>(array, which, A) : gather<double>(array, which, A);
    return A;
  }
  template <int n>
  NOINLINE void write(int array, int which, const Square<n>& A) const {
    single_ ? scatter<float>(array, which, A) : scatter<double>(array, which, A);
  }
  NOINLINE void report(std::initializer_list<Number> numbers) {
    double* line = at<double>(take(), 0);
    for (const Number& a : numbers) {
      count == kWidth ? narrow(a, line) : void(std::memcpy(line, &a, count * sizeof(double)));
      line += rows_;
    }
  }

 private:
  char* const* arrays_;
  const size_t* steps_;
  const size_t first_, rows_;
  const bool single_;
  int next_ = 0;

  // Lanes past the end repeat the last problem.
  template <class T>
  T* at(int array, int lane) const {
    const size_t row = first_ + std::min(lane, count - 1);
    return reinterpret_cast<T*>(arrays_[array] + row * steps_[array]);
  }
  // Both go by square blocks, and then entry by entry.
  template <class T, int n>
  void gather(int array, int which, Square<n>& A) const {
    constexpr int kInBlocks = n * n / kWidth * kWidth;
    const T* from[kWidth];
    UNROLLED for (int k = 0; k < kWidth; k++) from[k] = at<T>(array, k) + which * n * n;
    for (int i = 0; i < kInBlocks; i += kWidth) {
      Number block[kWidth];
      UNROLLED for (int k = 0; k < kWidth; k++) block[k] = widened(from[k] + i);
      transpose_block<double, kWidth / 2>(block);
      UNROLLED for (int k = 0; k < kWidth; k++) A.entries[i + k] = block[k];
    }
    for (int i = kInBlocks; i < n * n; i++) {
      Number entry{};
      UNROLLED for (int k = 0; k < kWidth; k++) entry[k] = from[k][i];
      A.entries[i] = entry;
    }
  }
  template <class T, int n>
  void scatter(int array, int which, const Square<n>& A) const {
    constexpr int kInBlocks = n * n / kWidth * kWidth;
    T* to[kWidth];
    UNROLLED for (int k = 0; k < kWidth; k++) to[k] = at<T>(array, k) + which * n * n;
    for (int i = 0; i < kInBlocks; i += kWidth) {
      Number block[kWidth];
      UNROLLED for (int k = 0; k < kWidth; k++) block[k] = A.entries[i + k];
      transpose_block<double, kWidth / 2>(block);
      UNROLLED for (int k = 0; k < kWidth; k++) narrow(block[k], to[k] + i);
    }
    for (int i = kInBlocks; i < n * n; i++) {
      UNROLLED for (int k = 0; k < kWidth; k++) to[k][i] = A.entries[i][k];
    }
  }
};

}  // namespace
}  // namespace lanes
