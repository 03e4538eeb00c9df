// A call's arrays, as a kernel sees them for one problem. group.h does this for several.

#pragma once

#include <cstdint>

#include "pairs.h"

namespace {

// One problem's part of a call's arrays: the arguments in order, and then the results.
struct Row {
  char* const* arrays;
  const size_t* steps;  // in bytes, from one problem to the next
  size_t index, rows;
  int slots, depth;  // of the history, and the rows of the learnt R
  int next = 1;  // the first array is the point
  int64_t chosen = -1;  // the metric's number, if the kernel takes one

  template <class T>
  T* take() {
    int number = next++;
    return reinterpret_cast<T*>(arrays[number] + index * steps[number]);
  }
  int metric() {
    chosen = *take<int64_t>();
    if (chosen >= kLearnt) return has_learnt(next + 3) ? kLearnt : kInvariant;
    return chosen == kRoughlyEuclidean ? int(kEuclidean) : std::max<int>(chosen, 0);
  }
  bool has_learnt(int number) const { return arrays[number] && arrays[number + 1]; }
  template <class T>
  Factors<T> factors() {
    return {take<T>(), take<T>(), take<T>(), chosen == kRoughlyEuclidean};
  }
  // Those of the metric that was just taken.
  template <class T>
  Factors<T> all_factors() {
    Factors<T> all = factors<T>();
    all.L = take<T>(), all.R = take<T>(), all.depth = depth;
    all.share = chosen < kXLeads ? 0.5 : chosen >= kYAlone;
    all.alone = chosen == kXAlone || chosen == kYAlone;
    return all;
  }
  template <class T>
  const T* point() const {
    return point_to_change<T>();
  }
  // Only for a kernel whose first letter is a capital.
  template <class T>
  T* point_to_change() const {
    return reinterpret_cast<T*>(arrays[0] + index * steps[0]);
  }
  // Fills the last result, a table with one column for each problem.
  void report(std::initializer_list<double> numbers) {
    double* column = take<double>();
    size_t line = 0;
    for (double number : numbers) column[rows * line++] = number;
  }
};

}  // namespace
