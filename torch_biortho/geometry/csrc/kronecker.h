// The learnt metric, with the formulas and the symbols of _solver/spaces/_kronecker.py.

#pragma once

#include "layout.h"

namespace {

// The factors for one matrix of a tangent vector: a square pair's A, or a wide pair's U or Vᴴ.
template <class T>
class Kronecker {
 public:
  using M = Matrix<T>;

  // `depth` is the number of R's rows in memory: n, or 1 for its diagonal.
  Kronecker(const Layout<T>& layout, T* left, T* right, int depth, int which)
      : layout(layout), depth(depth), left(left + which * layout.factor()),
        right(right + which * depth * layout.n * layout.parts),
        L(layout.load(this->left, layout.r)), R(layout.load(this->right, layout.n, depth)) {}

  M gradient(const M& E) const {
    M A = product(L, whitened(E));
    return diagonal() ? by_columns(A, false) : product(A, transposed(R));
  }

  M whitened(const M& y) const {
    return product(adjoint(L), diagonal() ? by_columns(y, false) : product(y, R));
  }

  M whitened_step(const M& s) const {
    M A = solve(scaled(1, L), s);
    return diagonal() ? by_columns(A, true) : transposed(solve(scaled(1, R), transposed(A)));
  }

  // From a whitened step and change, in the factors' own memory.
  NOINLINE void learn(const M& s, const M& y, double rate, double pull) const {
    const double eps = std::numeric_limits<T>::epsilon();
    const double trace = std::max<double>((dot(s, s) + dot(y, y)) / layout.parts, eps * eps);
    auto stretched = [&](const M& factor, const M& s, const M& y) {
      const double shift = trace * layout.parts / s.cols;
      if (2 * s.rows < s.cols) {
        const M Z = stacked(s, 1, y), Zh = transposed(Z);
        const M right = solve(shifted(product(Z, Zh), shift), stacked(s, -1, y));
        return product(product(factor, Zh), right, rate, factor.data);
      }
      const M of_s = product(adjoint(s), s), of_y = product(adjoint(y), y);
      M gram = shifted(sum(of_s, 1, of_y), shift);
      return product(factor, solve(std::move(gram), sum(of_s, -1, of_y)), rate, factor.data);
    };
    auto tamed = [&](const M& factor) {
      return scaled(std::pow(dot(factor, factor) / factor.cols, -pull / 2), factor);
    };
    layout.store(tamed(stretched(L, transposed(s), transposed(y))), left);
    if (!diagonal()) return layout.store(tamed(stretched(R, s, y)), right, depth);
    M next = scaled(1, R);
    for (int j = 0; j < R.cols; j += layout.parts) {
      double of_s = 0, of_y = 0;
      for (int i = 0; i < s.rows; i++) of_s += s[i][j] * s[i][j], of_y += y[i][j] * y[i][j];
      const double by = 1 + rate * (of_s - of_y) / (of_s + of_y + trace / layout.n);
      for (int k = 0; k < layout.parts; k++) next[k][j + k] *= by;
    }
    layout.store(tamed(next), right, depth);
  }

 private:
  const Layout<T>& layout;
  const int depth;
  T *const left, *const right;
  const M L, R;

  bool diagonal() const { return depth < layout.n; }

  // A above factor·B, which has room where the two have fewer rows than a full R.
  static M stacked(const M& A, T factor, const M& B) {
    M both(A.pool, 2 * A.rows, A.cols);
    std::copy_n(A.data, A.size(), both.data), scale<T>(both[A.rows], factor, B.data, B.size());
    return both;
  }

  // A diagonal is real.
  NOINLINE M by_columns(const M& A, bool divides) const {
    M B = scaled(1, A);
    for (int j = 0; j < A.cols; j++) {
      const T entry = R[0][j & -layout.parts], by = divides ? 1 / entry : entry;
      for (int i = 0; i < A.rows; i++) B[i][j] *= by;
    }
    return B;
  }
};

}  // namespace
