// Between a call's arrays, which hold one problem after another, and the lanes of lanes.h.

#pragma once

#include <cstdint>

#include "lanes.h"

namespace lanes {
namespace {

// Some problems' parts of the arrays, each array taken in its turn.
class Group {
 public:
  const int r, n, count;
  Pool* const pool;  // for blocks
  // The problems that a kernel leaves to its namesake.
  Mask left{};

  // `members` has the numbers of `count` problems in order, and repeats the last in the other lanes.
  Group(char* const* arrays, const size_t* steps, const size_t* members, int count, size_t rows,
        const Shape& shape, bool single, Pool* pool)
      : r(shape.r), n(shape.n), count(count), pool(pool), arrays_(arrays), steps_(steps),
        members_(members), rows_(rows), single_(single),
        is_whole_(count == kWidth && members[kWidth - 1] - members[0] == kWidth - 1) {}

  double epsilon() const {
    return single_ ? std::numeric_limits<float>::epsilon() : std::numeric_limits<double>::epsilon();
  }
  double largest() const {
    return single_ ? std::numeric_limits<float>::max() : std::numeric_limits<double>::max();
  }

  // The number of the first of so many arrays.
  int take(int arrays = 1) { return std::exchange(next_, next_ + arrays); }
  void skip(int arrays) { next_ += arrays; }

  template <class T = double>
  NOINLINE Number number() {
    const int array = take();
    if (is_whole_ && steps_[array]) return widened(at<T>(array, 0));
    Number a{};
    for (int k = 0; k < kWidth; k++) a[k] = *at<T>(array, k);
    return a;
  }
  Mask mask() { return number<uint8_t>() != 0; }

  // Fills A. `which` is 1 for the second half of an ambient vector.
  template <class M>
  NOINLINE void read(int array, int which, M& A) const {
    single_ ? gather<float>(array, which, A) : gather<double>(array, which, A);
  }
  template <class M>
  NOINLINE void write(int array, int which, const M& A) const {
    single_ ? scatter<float>(array, which, A) : scatter<double>(array, which, A);
  }
  // Leaves the other problems' entries as they are.
  template <class M>
  void write(int array, Mask wanted, const M& A) const {
    if (!any(~wanted)) return write(array, 0, A);
    M old = A.blank();
    read(array, 0, old), write(array, 0, chosen(wanted, A, old));
  }
  NOINLINE void report(std::initializer_list<Number> numbers) {
    const int array = take();
    size_t line = 0;
    for (const Number& a : numbers) {
      if (is_whole_) narrow(a, at<double>(array, 0) + line);
      for (int k = 0; k < count && !is_whole_; k++) at<double>(array, k)[line] = a[k];
      line += rows_;
    }
  }

 private:
  static constexpr int kFewEntries = 1;  // which cost less than a block

  char* const* arrays_;
  const size_t* steps_;
  const size_t* members_;
  const size_t rows_;
  const bool single_, is_whole_;  // the second, if it has a consecutive problem in every lane
  int next_ = 0;

  template <class T>
  T* at(int array, int lane) const {
    return reinterpret_cast<T*>(arrays_[array] + members_[lane] * steps_[array]);
  }
  // Both go by square blocks, of which the last may overlap the one before, or else by entries.
  template <class T, class M>
  void gather(int array, int which, M& A) const {
    const int size = A.count();
    Number* const entries = A.entries;
    // The next group's entries come into the cache: the hardware does not foresee so many streams.
    const size_t ahead = kWidth * steps_[array];
    const T* from[kWidth];
    UNROLLED for (int k = 0; k < kWidth; k++) from[k] = at<T>(array, k) + which * size;
    int i = 0;
    for (; i + kFewEntries < size && kWidth <= size; i += kWidth) {
      Number block[kWidth];
      i = std::min(i, size - kWidth);
      UNROLLED for (int k = 0; k < kWidth; k++) {
        block[k] = widened(from[k] + i);
        __builtin_prefetch(reinterpret_cast<const char*>(from[k] + i) + ahead, 0, 2);
      }
      transpose_block<double, kWidth / 2>(block);
      UNROLLED for (int k = 0; k < kWidth; k++) entries[i + k] = block[k];
    }
    for (; i < size; i++) {
      Number entry{};
      UNROLLED for (int k = 0; k < kWidth; k++) entry[k] = from[k][i];
      entries[i] = entry;
    }
  }
  template <class T, class M>
  void scatter(int array, int which, const M& A) const {
    const int size = A.count();
    const Number* const entries = A.entries;
    T* to[kWidth];
    UNROLLED for (int k = 0; k < kWidth; k++) to[k] = at<T>(array, k) + which * size;
    int i = 0;
    for (; i + kFewEntries < size && kWidth <= size; i += kWidth) {
      Number block[kWidth];
      i = std::min(i, size - kWidth);
      UNROLLED for (int k = 0; k < kWidth; k++) block[k] = entries[i + k];
      transpose_block<double, kWidth / 2>(block);
      UNROLLED for (int k = 0; k < kWidth; k++) narrow(block[k], to[k] + i);
    }
    for (; i < size; i++) {
      UNROLLED for (int k = 0; k < kWidth; k++) to[k][i] = entries[i][k];
    }
  }
};

// Calls `kernel` with the `Kernels` for the group's number of rows, which lies within these.
template <template <int> class Kernels, int kFewest, int kMost, class Kernel>
void in_size(Group& group, Kernel kernel) {
  if (group.r == kMost) kernel(Kernels<kMost>(group));
  else if constexpr (kMost > kFewest) in_size<Kernels, kFewest, kMost - 1>(group, kernel);
}

}  // namespace
}  // namespace lanes
