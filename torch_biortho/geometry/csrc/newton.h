// Newton's step on one pair, with the formulas and the symbols of _newton.py.

#pragma once

#include "pairs.h"

namespace {

// As _MOST_PRODUCTS there.
constexpr int kMostProducts = 40;

// Exact steps undo a start's nudge while the curvature across a symmetry is still positive, and could
// then end on a saddle. So a square pair's step errs by a multiple of a matrix that has no symmetry.
// This is its entry i, for n rows and a norm of about 0.3.
constexpr double aside(long long i, int n) {
  return ((i + 1) * (i + 7) * 389 % 997 / 997.0 - 0.5) / n;
}

// That multiple, which keeps convergence quadratic. N is a number, or a vector of them.
template <class N>
N aside_share(N length, N left) {
  return length * (length < left ? length : left);
}

// What a step s and the gradient's change y show of one half.
template <class N>
struct Secant {
  N sy, curvature, explained;

  Secant(N ss, N sy, N yy)
      : sy(sy), curvature(sy / ss), explained(curvature * (sy < 0 ? -sy : sy) / yy) {}
};

template <class Table, class N>
void report_secants(Table& table, const Secant<N>& X, const Secant<N>& Y) {
  const N a = X.explained, b = Y.explained;
  table.report({X.curvature, Y.curvature, X.sy + Y.sy, ((a < b) | (a != a)) ? a : b});
}

// A vector of a square pair is one matrix, and that of a wide pair two.
template <class T, size_t K>
using Parts = std::array<Matrix<T>, K>;

template <class T, size_t K, class Hessian, class Precondition>
Parts<T, K> steihaug(Hessian hessian, Precondition precondition, const Parts<T, K>& residual,
                     double room, double left) {
  using V = Parts<T, K>;
  const int size = residual[0].size();
  auto inner = [size](const V& a, const V& b) {
    double sum = 0;
    for (size_t k = 0; k < K; k++) sum += dot(a[k].data, b[k].data, size);
    return sum;
  };
  auto combine = [size](const V& out, const V& a, double factor, const V& b) {
    for (size_t k = 0; k < K; k++) add<T>(out[k].data, a[k].data, factor, b[k].data, size);
  };
  V p = precondition(residual);
  V step = std::apply([](auto&... part) { return V{scaled(0, part)...}; }, p);
  double rz = inner(residual, p), sp = 0, pp = rz;
  const double enough = left * left * rz;
  for (int count = 0; count < kMostProducts && rz > enough && room > 0; count++) {
    const V Hp = hessian(p);
    const double curvature = inner(p, Hp), to_edge = room / (sp + std::sqrt(sp * sp + pp * room));
    const bool inside = curvature * to_edge > rz;
    const double alpha = inside ? rz / curvature : to_edge, before = rz;
    combine(step, step, alpha, p);
    if (!inside) break;
    combine(residual, residual, -alpha, Hp);
    const V z = precondition(residual);
    const double beta = (rz = inner(residual, z)) / before;
    room -= alpha * (2 * sp + alpha * pp);
    sp = beta * (sp + alpha * pp), pp = rz + beta * beta * pp;
    combine(p, z, beta, p);
  }
  return step;
}

// 1 / (rows[i] + columns[j]), for `size` of each.
template <class T>
NOINLINE Matrix<T> reciprocal_sums(Pool* pool, const T* rows, T* columns, int size) {
  Matrix<T> weights(pool, size, size);
  std::fill(columns + size, columns + weights.stride, T(1));
  for (int i = 0; i < size; i++) {
    for (int j = 0; j < size; j += kLanes<T>) put(weights[i] + j, 1 / (rows[i] + get(columns + j)));
  }
  return weights;
}

template <class T>
class Newton {
 public:
  Newton(const Pair<T>& x, double a, double b, double room, double left)
      : x(x), a(a), b(b), room(x.parts * room), left(left) {}

  void step(const Factors<T>& factors, const T* egrad, const T* e, T* out) const {
    if (!x.square()) return wide(factors, egrad, e, out);
    // Single precision serves where that shortens the rows, and keeps a few digits.
    const bool rough = sizeof(T) > 4 && x.X.cols > kLanes<T> && x.largest_if_mild(factors.weights);
    rough ? square<float>(factors.P, egrad, e, out) : square<T>(factors.P, egrad, e, out);
  }

 private:
  const Pair<T>& x;
  const double a, b, room, left;

  // The Hessian and the differential are scaled to about 1, so that any range suits U.
  template <class U>
  NOINLINE void square(const T* basis, const T* egrad, const T* e, T* out) const {
    using M = Matrix<U>;
    using V = Parts<U, 1>;
    const Matrix<T> E = x.load(e, x.n);
    const double of_X = dot(x.X, x.X), of_Z = dot(x.Z, x.Z), whole = a * of_X + b * of_Z;
    const double of_E = std::max<double>(std::sqrt(dot(E, E)), std::numeric_limits<T>::min());
    const M P = converted<U>(x.load(basis, x.n), 1), Ph = transposed(P);
    const M X = product(Ph, converted<U>(x.X, 1 / std::sqrt(of_X)));
    const M Z = product(Ph, converted<U>(x.Z, 1 / std::sqrt(of_Z)));
    const M G = product(X, transposed(X), a * of_X / whole);
    const M H = product(Z, transposed(Z), b * of_Z / whole);
    U g[kMostRows], h[kMostRows];
    for (int i = 0; i < G.rows; i++) g[i] = G[i][i], h[i] = H[i][i];
    const M weights = reciprocal_sums(x.pool, h, g, G.rows);

    const V residual = {product(product(Ph, converted<U>(E, -1 / of_E)), P)};
    const M Psi_h = converted<U>(x.load(egrad + x.half(), x.n), std::sqrt(of_Z) / whole);
    const M multiplier = product(Z, product(adjoint(Psi_h), P));
    const M shares = weighed(residual[0], weights);
    for (int i = 0; i < G.rows; i++) {
      add<U>(multiplier[i], multiplier[i], -h[i] * (of_E / whole), shares[i], G.stride);
    }
    auto hessian = [&](const V& v) -> V {
      const M& A = v[0];
      M sum = product(A, G);
      add_product(sum, H, A), add_product(sum, multiplier, transposed(A));
      add_product(sum, adjoint(A), multiplier);
      return {std::move(sum)};
    };
    auto precondition = [&](const V& r) -> V { return {weighed(r[0], weights)}; };
    const V A = steihaug(hessian, precondition, residual, room / of_E * whole / of_E, left);
    x.store(converted<T>(product(product(P, A[0]), Ph), of_E / whole), out);
  }

  NOINLINE void wide(const Factors<T>& factors, const T* egrad, const T* e, T* out) const {
    using M = Matrix<T>;
    using V = Parts<T, 2>;
    const M P = x.load(factors.P, x.r), Q = x.load(factors.Q, x.r);
    auto rotated = [&](const T* v, double factor) -> V {
      return {product(adjoint(P), x.load(v, x.n), factor),
              product(adjoint(Q), x.load(v + x.half(), x.n), factor)};
    };
    const M X = product(adjoint(P), x.X), Z = product(adjoint(Q), x.Z), Zh = transposed(Z);
    T g[kMostRows], h[kMostRows];
    for (int i = 0; i < X.rows; i++) {
      g[i] = dot(X[i], X[i], X.stride) / b, h[i] = dot(Z[i], Z[i], Z.stride) / a;
    }
    const M weights = reciprocal_sums(x.pool, g, h, X.rows);
    auto multiplier_of = [&](const V& v) {
      return weighed(product(X, transposed(v[1]), 1 / b, product(v[0], Zh, 1 / a).data), weights);
    };
    auto project = [&](const V& r) -> V {
      const M normal = multiplier_of(r);
      add_product(r[0], normal, Z, -1), add_product(r[1], adjoint(normal), X, -1);
      return {scaled(1 / a, r[0]), scaled(1 / b, r[1])};
    };
    const M multiplier = multiplier_of(rotated(egrad, 1));
    auto hessian = [&](const V& v) {
      V sum = {scaled(a, v[0]), scaled(b, v[1])};
      add_product(sum[0], multiplier, v[1], -1), add_product(sum[1], adjoint(multiplier), v[0], -1);
      return sum;
    };
    const V residual = rotated(e, -1);
    project(residual);
    const V step = steihaug(hessian, project, residual, room, left);
    x.store_product(out, P, step[0], 1), x.store_product(out + x.half(), Q, step[1], 1);
  }
};

}  // namespace
