// One problem's L-BFGS history. Its torch form is in _solver/methods/_quasi_newton.py.

#pragma once

#include "row.h"

namespace {

template <class T>
class History {
 public:
  // Takes four arrays of the row, for vectors of this size.
  History(Row& row, ptrdiff_t size)
      : S(row.take<T>()), Y(row.take<T>()), R(row.take<T>()), curvatures(row.take<T>()),
        slots(row.slots), size(size), next(row.index + 1 < row.rows ? slots * size : 0) {}

  // Puts s and y into the slot, if there is one of that number. Then fills q and `alpha`.
  void first_loop(const T* s, const T* y, T sy, int64_t slot, const T* covector, T* q, T* alpha) {
    const bool learning = 0 <= slot && slot < slots;
    if (learning) {
      std::copy_n(s, size, S + slot * size), std::copy_n(y, size, Y + slot * size);
      std::fill_n(R + slot * slots, slots, T(0));
      for (int i = 0; i < slots; i++) R[i * slots + slot] = 0;
      R[slot * slots + slot] = 1 / sy, curvatures[slot] = sy;
    }
    const int used = in_use();
    T overlaps[2 * kMostRows];
    overlaps_with<T, 2>(overlaps, S, {covector, y}, used, size, next);
    if (learning) {
      for (int i = 0; i < used; i++) alpha[i] = -dot(R + i * slots, overlaps + used, used) / sy;
      for (int i = 0; i < used; i++) R[i * slots + slot] = i == slot ? 1 / sy : alpha[i];
    }
    for (int i = 0; i < slots; i++) alpha[i] = i < used ? dot(R + i * slots, overlaps, used) : 0;
    combine<T>(q, 1, covector, alpha, Y, used, size);
  }

  // From r = M⁻¹q to the direction of descent, which may take its place.
  void second_loop(const T* r, const T* alpha, T gamma, T* descent) const {
    const int used = in_use();
    T overlaps[kMostRows], weights[kMostRows];
    overlaps_with<T, 1>(overlaps, Y, {r}, used, size, next);
    std::fill_n(weights, used, T(0));
    for (int i = 0; i < used; i++) {
      add(weights, weights, alpha[i] * curvatures[i] - gamma * overlaps[i], R + i * slots, used);
    }
    combine<T>(descent, -gamma, r, weights, S, used, size);
  }

 private:
  T *const S, *const Y, *const R, *const curvatures;  // R is the inverse of the overlaps
  const int slots;
  const ptrdiff_t size, next;

  int in_use() const {
    int used = slots;  // the slots fill in order
    while (used && R[(used - 1) * (slots + 1)] == 0) used--;
    return used;
  }
};

}  // namespace
