// Newton's step on a square pair, with the formulas and the symbols of _newton.py.

#pragma once

#include "pairs.h"

namespace {

// As NEWTON_PRODUCTS there.
constexpr int kNewtonProducts = 40;

template <class T>
class Newton {
 public:
  Newton(const Pair<T>& x, double a, double b, double room, double left)
      : x(x), a(a), b(b), room(room), left(left) {}

  // Single precision serves where that shortens the rows, and keeps a few digits.
  void step(const Factors<T>& factors, const T* egrad, const T* e, T* out) const {
    const bool rough = sizeof(T) > 4 && x.X.cols > kLanes<T> && x.largest_if_mild(factors.weights);
    rough ? step_in<float>(factors.P, egrad, e, out) : step_in<T>(factors.P, egrad, e, out);
  }

 private:
  const Pair<T>& x;
  const double a, b, room, left;

  // The Hessian and the differential are scaled to about 1, so that any range suits U.
  template <class U>
  NOINLINE void step_in(const T* basis, const T* egrad, const T* e, T* out) const {
    using M = Matrix<U>;
    const Matrix<T> given = x.load(e, x.n);
    const double of_X = dot(x.X, x.X), of_Z = dot(x.Z, x.Z), of_E = std::sqrt(dot(given, given));
    const double whole = a * of_X + b * of_Z;
    if (!(of_E > 0 && room > 0)) return void(std::fill_n(out, x.tangent(), T(0)));
    const M P = converted<U>(x.load(basis, x.n), 1), Ph = transposed(P);
    const M X = product(Ph, converted<U>(x.X, 1 / std::sqrt(of_X)));
    const M Z = product(Ph, converted<U>(x.Z, 1 / std::sqrt(of_Z)));
    const M G = product(X, transposed(X), a * of_X / whole);
    const M H = product(Z, transposed(Z), b * of_Z / whole);
    const M Psi_h = converted<U>(x.load(egrad + x.half(), x.n), std::sqrt(of_Z) / whole);
    const M multiplier = product(Z, product(adjoint(Psi_h), P));
    const M residual = product(product(Ph, converted<U>(given, -1 / of_E)), P);

    const M weights(x.pool, G.rows, G.cols);
    U g[kMostRows];
    for (int j = 0; j < G.stride; j++) g[j] = j < G.rows ? G[j][j] : 1;
    for (int i = 0; i < G.rows; i++) {
      const U h = H[i][i], share = h * (of_E / whole);
      for (int j = 0; j < G.stride; j += kLanes<U>) {
        const Vector<U> weight = 1 / (get(g + j) + h);
        put(weights[i] + j, weight);
        put(multiplier[i] + j, get(multiplier[i] + j) - share * weight * get(residual[i] + j));
      }
    }
    const M A = solved(G, H, multiplier, weights, residual, x.parts * room / of_E * whole / of_E);
    x.store(converted<T>(product(product(P, A), Ph), of_E / whole), out);
  }

  template <class U, class M = Matrix<U>>
  M solved(const Matrix<U>& G, const M& H, const M& multiplier, const M& weights,
           const M& residual, double room) const {
    M A(x.pool, G.rows, G.cols), p(x.pool, G.rows, G.cols), z(x.pool, G.rows, G.cols);
    const int size = A.size();
    U* const r = residual.data;
    // Takes `alpha` times `change` off the residual, preconditions it, and returns ⟨r, z⟩.
    auto renew = [size, r, w = weights.data, z = z.data](U alpha, const U* change) -> double {
      Vector<U> sum{};
      for (int i = 0; i < size; i += kLanes<U>) {
        const Vector<U> rest = get(r + i) - alpha * get(change + i), weighed = rest * get(w + i);
        put(r + i, rest), put(z + i, weighed), sum += rest * weighed;
      }
      return sum_of_lanes<U>(sum);
    };
    std::fill_n(A.data, size, U(0));
    double rz = renew(0, A.data), ap = 0, pp = rz;
    const double enough = left * left * rz;
    std::copy_n(z.data, size, p.data);
    for (int count = 0; count < kNewtonProducts; count++) {
      const M Hp = product(p, G), ph = transposed(p);
      multiply<U>(Hp.data, Hp.data, 1, H, p.data, p.stride);
      multiply<U>(Hp.data, Hp.data, 1, multiplier, ph.data, p.stride);
      multiply<U>(Hp.data, Hp.data, 1, adjoint(p), multiplier.data, p.stride);
      const double curvature = dot(p, Hp), to_edge = room / (ap + std::sqrt(ap * ap + pp * room));
      const bool inside = curvature * to_edge > rz;
      const double alpha = inside ? rz / curvature : to_edge, before = rz;
      add<U>(A.data, A.data, alpha, p.data, size);
      if (!inside || !((rz = renew(alpha, Hp.data)) > enough)) break;
      const double beta = rz / before;
      room -= alpha * (2 * ap + alpha * pp);
      ap = beta * (ap + alpha * pp), pp = rz + beta * beta * pp;
      add<U>(p.data, z.data, beta, p.data, size);
    }
    return A;
  }
};

}  // namespace
