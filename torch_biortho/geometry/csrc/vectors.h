// The kernels for plain vectors of n entries, each for one problem. _kernels.py says what they
// compute.

#pragma once

#include <functional>

#include "history.h"
#include "kernels.h"

namespace {

// A point, and what each of its entries counts as.
template <class T>
class Entries {
 public:
  const T *const point, *const typical;
  const int n;

  Entries(const Layout<T>& x, Row& row)
      : point(row.point<T>()), typical(row.take<T>()), n(x.n), memory_(x.scratch()) {
    for (int i = 0; i < n; i++) memory_.data[i] = larger(std::abs(point[i]), typical[i]);
  }

  const T* magnitudes() const { return memory_.data; }

  // The squared norms of a tangent vector, and of a differential, in the entrywise metric.
  double of_step(const T* a) const { return squares(a, std::divides<>()); }
  double of_differential(const T* e) const { return squares(e, std::multiplies<>()); }
  double speed(const T* a) const { return std::sqrt(of_step(a) / n); }

 private:
  Matrix<T> memory_;  // has room for two vectors

  template <class Operation>
  double squares(const T* v, Operation operation) const {
    const T* m = magnitudes();
    T* weighted = memory_.data + n;
    int i = 0;
    for (; i + kLanes<T> <= n; i += kLanes<T>) put(weighted + i, operation(get(v + i), get(m + i)));
    for (; i < n; i++) weighted[i] = operation(v[i], m[i]);
    return inner(weighted, weighted, n);
  }
};

template <class T>
void flat_gradient(const Layout<T>& layout, Row& row) {
  const Entries<T> x(layout, row);
  const bool is_entrywise = *row.take<int64_t>();
  const T *e = row.take<T>(), *m = x.magnitudes();
  T* gradient = row.take<T>();
  for (int i = 0; i < x.n; i++) gradient[i] = is_entrywise ? e[i] * (m[i] * m[i]) : e[i];
}

template <class T>
void flat_advance(const Layout<T>& layout, Row& row) {
  const Entries<T> x(layout, row);
  const T* direction = row.take<T>();
  const double t = *row.take<double>();
  const bool active = *row.take<bool>();
  const double longest = *row.take<double>();
  T *step = row.take<T>(), *moved = row.take<T>();
  double& share = *row.take<double>() = 1;
  if (active) {
    scale<T>(step, t, direction, x.n);
    if ((share = longest / larger(x.speed(step), longest)) != 1) scale<T>(step, share, step, x.n);
    add<T>(moved, x.point, 1, step, x.n);
    if (is_finite(moved, x.n)) return;
    share = std::numeric_limits<double>::quiet_NaN();
  } else {
    std::fill_n(step, x.n, T(0));
  }
  std::copy_n(x.point, x.n, moved);
}

template <class T>
void flat_examine(const Layout<T>& layout, Row& row) {
  const Entries<T> x(layout, row);
  const T *e = row.take<T>(), *old_point = row.take<T>(), *old_e = row.take<T>();
  const T *direction = row.take<T>(), *heading = row.take<T>();
  T* chord = row.take<T>();
  add<T>(chord, x.point, -1, old_point, x.n);
  row.report({
      inner(old_e, direction, x.n),
      inner(e, heading, x.n),
      larger<double>(length(x.point, x.n), *std::max_element(x.typical, x.typical + x.n)),
      x.speed(chord),
      entrywise(x.point, e, x.n),
      std::sqrt(x.of_differential(e)),
  });
}

template <class T>
void flat_compare(const Layout<T>& layout, Row& row) {
  const Entries<T> x(layout, row);
  const T *s = row.take<T>(), *old_e = row.take<T>(), *e = row.take<T>();
  Matrix<T> change = layout.scratch();
  const T* y = change.data;
  add<T>(change.data, e, -1, old_e, x.n);
  const double sy = inner(s, y, x.n);
  row.report({sy, inner(s, s, x.n), inner(y, y, x.n), sy, x.of_step(s), x.of_differential(y)});
}

template <class T>
void first_loop(const Layout<T>& layout, Row& row) {
  History<T> history(row, layout.n);
  const T *s = row.take<T>(), *y = row.take<T>();
  const T sy = *row.take<double>();
  const int64_t slot = *row.take<int64_t>();
  T* q = row.take<T>();
  history.first_loop(s, y, sy, slot, row.point<T>(), q, row.take<T>());
}

template <class T>
void second_loop(const Layout<T>& layout, Row& row) {
  const History<T> history(row, layout.n);
  const T* alpha = row.take<T>();
  const T gamma = *row.take<double>();
  history.second_loop(row.point<T>(), alpha, gamma, row.take<T>());
}

}  // namespace
