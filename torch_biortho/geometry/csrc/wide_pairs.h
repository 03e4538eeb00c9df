// The geometry of real wide pairs in lanes, with the formulas and the names of pairs.h and newton.h.
// An ambient vector is one block, with X or U above Z or Vᴴ.

#pragma once

#include "blocks.h"

namespace lanes {
namespace {

// Beyond these sizes, a row to a vector is as fast.
constexpr int kMostWideRows = 8, kMostWideEntries = 128;

// A number for each half.
using Both = std::array<Number, 2>;

struct Sylvester {
  Block P, Q, weights;

  Block solve(const Block& C) const {
    return product(product(P, weighed(product(product(adjoint(P), C), Q), weights)), adjoint(Q));
  }
};

inline Number size_of(const Block& v, int half) { return norm(v.half(half)); }

NOINLINE Block by_halves(const Both& factors, const Block& v) {
  Block out = v.blank();
  for (int k = 0, i = 0; k < 2; k++) {
    const Number factor = factors[k];
    for (const int end = i + v.count() / 2; i < end; i++) out.entries[i] = factor * v.entries[i];
  }
  return out;
}

NOINLINE Block by_halves(const Factor& upper, const Factor& lower, const Block& v,
                         const Both& factors = {all(1), all(1)}) {
  Block out = v.blank();
  multiply(out.half(0), nullptr, factors[0], upper, v.half(0));
  multiply(out.half(1), nullptr, factors[1], lower, v.half(1));
  return out;
}

// UZᴴ + XVᴴ.
NOINLINE Block cross(const Block& x, const Block& v) {
  Block C = product(v.half(0), adjoint(x.half(1)));
  add_product(C, x.half(0), adjoint(v.half(1)));
  return C;
}

// out = v − (ΛZ, ΛᴴX). `out` may be v.
NOINLINE void less_normal(const Block& out, const Block& v, const Block& x, const Block& multiplier) {
  multiply(out.half(0), v.entries, all(-1), multiplier, x.half(1));
  multiply(out.half(1), v.half(1).entries, all(-1), adjoint(multiplier), x.half(0));
}

// Of a step (U, V), that keeps within the share `limit` of the way to the pole.
NOINLINE Number share_of(const Block& UV, Mask wanted, Number limit) {
  Number radius = norm(UV);
  if (const Mask is_long = wanted & (radius > limit * limit); any(is_long)) {
    radius = is_long ? radius * radius_share(UV, radius) : radius;
  }
  return wanted ? limit / larger(root(radius), limit) : all(1);
}

// The retraction's way back to XY = I.
NOINLINE Block restored(const Block& v) {
  const Block U = v.half(0), V = v.half(1), I = identity(v.pool, U.rows);
  Block x = v.blank();
  const Block mean = shifted(product(U, adjoint(V), all(0.5)), all(0.5));
  multiply(x.half(0), nullptr, all(1), solved(mean, I), U);
  multiply(x.half(1), nullptr, all(1), adjoint(solved(product(x.half(0), adjoint(V)), I)), V);
  return x;
}

// Stored like the rows. Singular ones give entries that are huge or not finite.
NOINLINE Block pseudo_inverse(Block rows) {
  const Block first = orthonormalise(rows), second = orthonormalise(rows);
  return solved(transposed(product(first, second)), std::move(rows));
}

class WidePairs {
 public:
  const Block x;

  // `epsilon` is that of the dtype in which the pairs are stored.
  WidePairs(Block x, double epsilon) : x(std::move(x)), r(this->x.rows / 2), epsilon(epsilon) {}

  NOINLINE Block pull(Block v) const {
    const Block X = x.half(0), Z = x.half(1);
    const Number ratio = dot(X, X) / dot(Z, Z);
    const Block multiplier = product(v.half(0), adjoint(X), 1 / (1 + ratio));
    add_product(multiplier, Z, adjoint(v.half(1)), 1 / (1 + 1 / ratio));
    less_normal(v, v, x, multiplier);
    return v;
  }

  NOINLINE Block euclidean_gradient(const Sylvester& factors, Block e) const {
    for (int pass = 0; pass < 2; pass++) less_normal(e, e, x, factors.solve(cross(x, e)));
    return e;
  }

  NOINLINE Block invariant_gradient(const Block& e) const {
    const Block G = gram(0), H = gram(1);
    Block a = by_halves(G, H, e);
    const Block C = cross(x, a);
    add_product(a.half(0), adjoint(solved(definite(H), transposed(C))), x.half(1), all(-0.5));
    add_product(a.half(1), adjoint(solved(definite(G), C)), x.half(0), all(-0.5));
    return a;
  }

  NOINLINE Number invariant_norm(const Block& a) const {
    const Block U = a.half(0), V = a.half(1);
    return dot(U, solved(definite(gram(0)), U)) + dot(V, solved(definite(gram(1)), V));
  }

  NOINLINE Sylvester factorised(const Block& P, const Block& Q, Mask wanted, double tolerance) const {
    Number g[kMostWideRows], h[kMostWideRows];
    return {diagonalising(x.half(0), P, wanted, tolerance, g),
            diagonalising(x.half(1), Q, wanted, tolerance, h), reciprocal_sums(g, h)};
  }

  // A null differential stands for the Euclidean gradient, which saves a projection. Each half is
  // scaled by the root of its curvature, which makes both curvatures 1.
  NOINLINE Block newton_step(const Sylvester& factors, const Block& egrad, const Block* e,
                             const Both& curvatures, Number room, Number left) const {
    auto rotated = [&](const Block& v, const Both& scales) {
      return by_halves(adjoint(factors.P), adjoint(factors.Q), v, scales);
    };
    const Both roots = {root(curvatures[0]), root(curvatures[1])};
    const Both inverses = {1 / roots[0], 1 / roots[1]}, negated = {-inverses[0], -inverses[1]};
    const Block point = rotated(x, roots);
    Number squares[2 * kMostWideRows];
    for (int i = 0; i < 2 * r; i++) squares[i] = dot(point[i], point[i], x.cols);
    const Block weights = reciprocal_sums(squares, squares + r);
    auto multiplier_of = [&](const Block& v) { return weighed(cross(point, v), weights); };
    auto project = [&](const Block& v) {
      less_normal(v, v, point, multiplier_of(v));
      return v.view();
    };
    Block residual = rotated(e ? *e : egrad, negated);
    const Block normal = multiplier_of(residual);
    const Block multiplier = e ? multiplier_of(rotated(egrad, inverses)) : scaled(all(-1), normal);
    less_normal(residual, residual, point, normal);
    auto hessian = [&](const Block& v) {
      Block image = v.blank();
      less_normal(image, v, v, multiplier);
      return image;
    };
    const Block step = steihaug(hessian, project, std::move(residual), room, left);
    return by_halves(factors.P, factors.Q, step, inverses);
  }

 private:
  const int r;
  const double epsilon;

  Block gram(int half) const { return product(x.half(half), adjoint(x.half(half))); }

  NOINLINE Block definite(Block gram) const {
    Number largest{};
    for (int i = 0; i < r; i++) largest = larger(largest, gram[i][i]);
    return shifted(std::move(gram), 4 * epsilon * largest);
  }

  NOINLINE Block reciprocal_sums(const Number* g, const Number* h) const {
    Block weights(x.pool, r, r);
    for (int i = 0; i < r; i++) {
      for (int j = 0; j < r; j++) weights[i][j] = 1 / (g[i] + h[j]);
    }
    return weights;
  }

  // Rotating the rows' triangle costs less than rotating the rows.
  NOINLINE Block diagonalising(const Block& rows, const Block& old, Mask wanted, double tolerance,
                               Number* values) const {
    const Block error = shifted(product(adjoint(old), old, all(-1)), all(1));
    const Mask warm = dot(error, error) < epsilon;
    const Block start = transposed(old);
    add_product(start, error, adjoint(old), all(0.5));
    Block V = chosen(warm, start, identity(x.pool, r));
    const Number whole = dot(rows, rows), rough = all(std::max(tolerance, epsilon));
    const Block L = orthonormalise(scaled(1 / root(whole), rows));
    orthogonalise(product(V, L), V, wanted, warm ? rough : all(epsilon), values);
    for (int i = 0; i < r; i++) values[i] *= whole;
    return transposed(V);
  }
};

}  // namespace
}  // namespace lanes
