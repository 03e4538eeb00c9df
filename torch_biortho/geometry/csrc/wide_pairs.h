// The geometry of real wide pairs in lanes, with the formulas and the names of pairs.h and newton.h.

#pragma once

#include "blocks.h"

namespace lanes {
namespace {

// A number for each half.
using Both = std::array<Number, 2>;

template <int r>
class WidePairs {
 public:
  using M = Square<r>;
  // X or U above Z or Vᴴ.
  using Ambient = Block<2 * r>;

  struct Sylvester {
    M P, Q, weights;

    M solve(const M& C) const {
      return product(product(P, weighed(product(product(adjoint(P), C), Q), weights)), adjoint(Q));
    }
  };

  const Ambient x;

  // `epsilon` is that of the dtype in which the pairs are stored.
  WidePairs(Ambient x, double epsilon) : x(std::move(x)), epsilon(epsilon) {}

  NOINLINE static Ambient by_halves(const Both& factors, const Ambient& v) {
    Ambient out = v.blank();
    for (int k = 0, i = 0; k < 2; k++) {
      const Number factor = factors[k];
      for (const int end = i + v.count() / 2; i < end; i++) out.entries[i] = factor * v.entries[i];
    }
    return out;
  }

  // out = v − (ΛZ, ΛᴴX). `out` may be v.
  static void less_normal(const Ambient& out, const Ambient& v, const Ambient& x, const M& multiplier) {
    multiply(out.half(0), v.entries, all(-1), multiplier, x.half(1));
    multiply(out.half(1), v.half(1).entries, all(-1), adjoint(multiplier), x.half(0));
  }

  // Of a step (U, V), that keeps within the share `limit` of the way to the pole.
  NOINLINE static Number share_of(const M& UV, Mask wanted, Number limit) {
    Number radius = norm(UV);
    if (const Mask is_long = wanted & (radius > limit * limit); any(is_long)) {
      radius = is_long ? radius * radius_share(UV, radius) : radius;
    }
    return wanted ? limit / larger(root(radius), limit) : all(1);
  }

  // The retraction's way back to XY = I.
  NOINLINE static Ambient restored(const Ambient& v) {
    const auto U = v.half(0), V = v.half(1);
    const M I = diagonal<r>(1), half = diagonal<r>(0.5);
    Ambient x = v.blank();
    multiply(x.half(0), nullptr, all(1), solved(overlaps(U, V, all(0.5), &half), I), U);
    multiply(x.half(1), nullptr, all(1), adjoint(solved(overlaps(x.half(0), V), I)), V);
    return x;
  }

  // Stored like the rows. Singular ones give entries that are huge or not finite.
  NOINLINE static Block<r> pseudo_inverse(Block<r> rows) {
    const M first = orthonormalise(rows), second = orthonormalise(rows);
    return solved(transposed(product(first, second)), std::move(rows));
  }

  NOINLINE Ambient pull(Ambient v) const {
    const auto X = x.half(0), Z = x.half(1);
    const Number ratio = dot(X, X) / dot(Z, Z);
    const M of_X = overlaps(v.half(0), X, 1 / (1 + ratio));
    less_normal(v, v, x, overlaps(Z, v.half(1), 1 / (1 + 1 / ratio), &of_X));
    return v;
  }

  NOINLINE Ambient euclidean_gradient(const Sylvester& factors, Ambient e) const {
    for (int pass = 0; pass < 2; pass++) less_normal(e, e, x, factors.solve(cross(x, e)));
    return e;
  }

  NOINLINE Ambient invariant_gradient(const Ambient& e) const {
    const M G = gram(0), H = gram(1);
    Ambient a = mixed(G, H, e, {all(1), all(1)});
    const M C = cross(x, a);
    add_product(a.half(0), adjoint(solved(definite(H), transposed(C))), x.half(1), -0.5);
    add_product(a.half(1), adjoint(solved(definite(G), C)), x.half(0), -0.5);
    return a;
  }

  NOINLINE Number invariant_norm(const Ambient& a) const {
    const auto U = a.half(0), V = a.half(1);
    return dot(U, solved(definite(gram(0)), U)) + dot(V, solved(definite(gram(1)), V));
  }

  NOINLINE Sylvester factorised(const M& P, const M& Q, Mask wanted, double tolerance) const {
    Number g[r], h[r];
    return {eigenvectors(x.half(0), P, wanted, tolerance, g),
            eigenvectors(x.half(1), Q, wanted, tolerance, h), reciprocal_sums<r>(g, h)};
  }

  // A null differential stands for the Euclidean gradient, which saves a projection. Each half is
  // scaled by the root of its curvature, which makes both curvatures 1.
  NOINLINE Ambient newton_step(const Sylvester& factors, const Ambient& egrad, const Ambient* e,
                               const Both& curvatures, Number room, Number left) const {
    auto rotated = [&](const Ambient& v, const Both& scales) {
      return mixed(adjoint(factors.P), adjoint(factors.Q), v, scales);
    };
    const Both roots = {root(curvatures[0]), root(curvatures[1])};
    const Both inverses = {1 / roots[0], 1 / roots[1]}, negated = {-inverses[0], -inverses[1]};
    const Ambient point = rotated(x, roots);
    Number squares[2 * r];
    for (int i = 0; i < 2 * r; i++) squares[i] = dot(point[i], point[i], x.cols);
    const M weights = reciprocal_sums<r>(squares, squares + r);
    auto multiplier_of = [&](const Ambient& v) { return weighed(cross(point, v), weights); };
    auto project = [&](const Ambient& v) {
      less_normal(v, v, point, multiplier_of(v));
      return v.view();
    };
    Ambient residual = rotated(e ? *e : egrad, negated);
    const M normal = multiplier_of(residual);
    const M multiplier = e ? multiplier_of(rotated(egrad, inverses)) : scaled(all(-1), normal);
    less_normal(residual, residual, point, normal);
    auto hessian = [&](const Ambient& v) {
      Ambient image = v.blank();
      less_normal(image, v, v, multiplier);
      return image;
    };
    const Ambient step = steihaug(hessian, project, std::move(residual), room, left);
    return mixed(factors.P, factors.Q, step, inverses);
  }

 private:
  const double epsilon;

  template <class Left>
  static Ambient mixed(const Left& upper, const Left& lower, const Ambient& v, const Both& factors) {
    Ambient out = v.blank();
    multiply(out.half(0), nullptr, factors[0], upper, v.half(0));
    multiply(out.half(1), nullptr, factors[1], lower, v.half(1));
    return out;
  }

  // UZᴴ + XVᴴ.
  static M cross(const Ambient& x, const Ambient& v) {
    const M first = overlaps(v.half(0), x.half(1));
    return overlaps(x.half(0), v.half(1), all(1), &first);
  }

  M gram(int half) const { return overlaps(x.half(half), x.half(half)); }

  NOINLINE M definite(M gram) const {
    Number largest{};
    for (int i = 0; i < r; i++) largest = larger(largest, gram[i][i]);
    for (int i = 0; i < r; i++) gram[i][i] += 4 * epsilon * largest;
    return gram;
  }

  // Rotating the rows' triangle costs less than rotating the rows.
  NOINLINE M eigenvectors(const Block<r>& rows, const M& old, Mask wanted, double tolerance,
                          Number* values) const {
    const Number whole = dot(rows, rows);
    const M L = orthonormalise(scaled(1 / root(whole), rows));
    const M V = diagonalising(L, old, wanted, tolerance, epsilon, values);
    for (int i = 0; i < r; i++) values[i] *= whole;
    return V;
  }
};

}  // namespace
}  // namespace lanes
