// The kernels of a round, for tiny real square pairs. Each takes a vector's worth of problems, and
// has the arguments, the formulas and the symbols of its namesake in kernels.h.

#pragma once

#include "group.h"
#include "squares.h"

namespace lanes {
namespace {

// Beyond these sizes, a row to a vector is as fast, or far faster for a single problem.
constexpr int kSmallest = 2, kLargest = 10;

template <int n>
class Tiny {
 public:
  explicit Tiny(Group& group) : group(group) {}

  void split() {
    const Ambient x = ambient();
    give(x.X), give(transposed(x.Z));
  }

  void join() {
    const M X = matrix();
    give({X, transposed(matrix())});
  }

  void with_inverse() {
    const M X = matrix();
    give({X, transposed(solved(X, diagonal<n>(1)))});
  }

  void residual() {
    const Ambient x = ambient();
    group.report({off_identity(product(x.X, adjoint(x.Z)))});
    group.report({longest_row(x.X) * longest_row(x.Z)});
  }

  void slope() {
    const M E = (group.skip(1), matrix());
    group.report({dot(E, matrix())});
  }

  void pull() {
    const Ambient x = ambient();
    give(pulled(x, ambient()));
  }

  void push() {
    const Ambient x = ambient();
    give(pushed(x, matrix()));
  }

  void speed() {
    const Ambient x = ambient();
    group.report({length_of(pushed(x, matrix()), x)});
  }

  void gradient() {
    const int point = group.take();
    const Number metric = group.number<int64_t>();
    const M P = matrix(), weights = (group.skip(1), matrix()), E = (group.skip(2), matrix());
    const Mask is_invariant = metric == all(kInvariant), is_euclidean = metric == all(kEuclidean);
    group.left = ~(is_euclidean | is_invariant | (metric == all(kRelative)));
    const M A = chosen(is_euclidean, sylvester(P, weights, E), E);
    give(any(is_invariant) ? chosen(is_invariant, invariant_gradient(ambient(point), E), A) : A);
  }

  void factorise() {
    const int point = group.take(), factors = group.take(3);
    const Mask wanted = group.mask();
    if (any(wanted)) renew(matrix(point, 0), factors, wanted, group.number()[0]);
  }

  void advance() {
    const Ambient x = ambient();
    const M direction = matrix(), whole = scaled(group.number(), direction);
    const Mask active = group.mask();
    const Number share = share_of(whole, active, group.number());
    const M A = chosen(active, scaled(share, whole), M{});
    const auto [X, Z] = retracted(x.X, A);
    const Mask is_finite = is_within(X, group.largest()) & is_within(Z, group.largest());
    give(A), give({chosen(active & is_finite, X, x.X), chosen(active & is_finite, Z, x.Z)});
    group.report({active & ~is_finite ? all(std::numeric_limits<double>::quiet_NaN()) : share});
  }

  void examine() {
    const Ambient x = ambient(), egrad = ambient(), chord = difference(x, ambient());
    const M old_E = matrix(), direction = matrix(), heading = matrix(), E = pulled(x, egrad);
    const Number of_X = norm(x.X), of_Y = norm(x.Z);
    give(E), give(chord);
    group.report({
        dot(old_E, direction), dot(E, heading), of_X, of_Y,
        larger(norm(chord.X) / of_X, norm(chord.Z) / of_Y),
        entrywise(x.X, egrad.X) + entrywise(x.Z, egrad.Z), norm(E),
        norm(product(adjoint(x.Z), chord.X)),
    });
  }

  void compare() {
    const Ambient x = ambient();
    const M P = matrix(), weights = (group.skip(1), matrix());
    const M s = matrix(), old_E = matrix(), y = sum(matrix(), -1, old_E);
    const Ambient chord = ambient(), old_egrad = ambient();
    const M ambient_y = pulled(x, difference(ambient(), old_egrad));
    const M moved = product(product(adjoint(x.Z), s), x.X);
    group.report({
        dot(s, ambient_y), dot(chord.X, chord.X) + dot(chord.Z, chord.Z),
        dot(ambient_y, sylvester(P, weights, ambient_y)),
        dot(s, y), 2 * dot(moved, moved), dot(y, invariant_gradient(x, y)),
        dot(s, y), dot(s, s), dot(y, y),
    });
  }

  void newton_step() {
    const Ambient x = ambient();
    const M P = matrix(), Psi_h = (group.skip(2), matrix(group.take(), 1)), E = matrix();
    const Number a = group.number(), b = group.number();
    const Number room = group.number(), left = group.number();
    const Mask wanted = group.mask();
    const M step = newton(x, P, Psi_h, E, a, b, wanted ? room : 0, left);
    const int old = group.take();
    give(any(~wanted) ? chosen(wanted, step, matrix(old, 0)) : step);
  }

  void approach() {
    const int point = group.take(), factors = group.take(3);
    const Ambient x = ambient(point), away = difference(x, ambient());
    const Mask stale = group.mask();
    const Number a = group.number(), b = group.number();
    const Number room = group.number(), left = group.number(), ceiling = group.number();
    const Number limit = (group.skip(1), group.number()), tolerance = group.number();
    if (any(stale)) renew(x.X, factors, stale, tolerance[0]);
    const Ambient egrad = {scaled(a, away.X), scaled(b, away.Z)};
    const M E = pulled(x, egrad), whole = newton(x, matrix(factors, 0), egrad.Z, E, a, b, room, left);
    const M A = scaled(share_of(whole, ~Mask{}, limit), whole);
    const Ambient end = retracted(x.X, A), chord = difference(end, x);
    auto squares_of = [&](const Ambient& v) { return a * dot(v.X, v.X) + b * dot(v.Z, v.Z); };
    const Number change = dot(egrad.X, chord.X) + dot(egrad.Z, chord.Z) + squares_of(chord) / 2;
    const Mask fell = change <= ceiling;
    group.write(point, 0, chosen(fell, end.X, x.X)), group.write(point, 1, chosen(fell, end.Z, x.Z));
    group.report({change, dot(E, A), squares_of(pushed(x, A)), length_of(chord, x)});
  }

  void secants() {
    const Ambient s = (group.skip(1), ambient()), old_egrad = ambient();
    const Ambient y = difference(ambient(), old_egrad);
    report_secants(group, secant_of(s.X, y.X), secant_of(s.Z, y.Z));
  }

 private:
  using M = Square<n>;

  // (X, Z), or (U, Vᴴ).
  struct Ambient {
    M X, Z;
  };

  Group& group;

  M matrix(int array, int which) {
    M A;
    group.read(array, which, A);
    return A;
  }
  M matrix() { return matrix(group.take(), 0); }
  Ambient ambient(int array) { return {matrix(array, 0), matrix(array, 1)}; }
  Ambient ambient() { return ambient(group.take()); }
  void give(const M& A) { group.write(group.take(), 0, A); }
  void give(const Ambient& v) {
    const int array = group.take();
    group.write(array, 0, v.X), group.write(array, 1, v.Z);
  }

  static Ambient difference(const Ambient& u, const Ambient& v) {
    return {sum(u.X, -1, v.X), sum(u.Z, -1, v.Z)};
  }

  static Number length_of(const Ambient& v, const Ambient& x) {
    return root(larger_or_nan(dot(v.X, v.X) / dot(x.X, x.X), dot(v.Z, v.Z) / dot(x.Z, x.Z)));
  }

  // P is in the array `first`, and the weights are two further on.
  NOINLINE void renew(const M& X, int first, Mask wanted, double tolerance) {
    const Number whole = dot(X, X);
    Number g[n], h[n];
    const M unit = scaled(1 / root(whole), X);
    const M P = diagonalising(unit, matrix(first, 0), wanted, tolerance, group.epsilon(), g);
    for (int i = 0; i < n; i++) g[i] *= whole, h[i] = 1 / g[i];
    group.write(first, wanted, P);
    group.write(first + 2, wanted, reciprocal_sums<n>(g, h));
  }

  NOINLINE static M newton(const Ambient& x, const M& P, const M& Psi_h, const M& E, Number a,
                           Number b, Number room, Number left) {
    const M X = product(adjoint(P), x.X), Z = product(adjoint(P), x.Z);
    const M G = scaled(a, product(X, adjoint(X))), H = scaled(b, product(Z, adjoint(Z)));
    const M residual = product(product(adjoint(P), E), P, -1);
    M multiplier = product(Z, product(adjoint(Psi_h), P)), weights;
    for (int i = 0; i < n; i++) {
      for (int j = 0; j < n; j++) {
        weights[i][j] = 1 / (H[i][i] + G[j][j]);
        multiplier[i][j] -= H[i][i] * weights[i][j] * residual[i][j];
      }
    }
    auto hessian = [&](const M& A) {
      M image;
      for (int i = 0; i < n; i++) {
        Number sums[n] = {}, more[n] = {};
        UNROLLED for (int k = 0; k < n; k++) {
          UNROLLED for (int j = 0; j < n; j++) {
            sums[j] += A[i][k] * G[k][j], more[j] += H[i][k] * A[k][j];
            sums[j] += multiplier[i][k] * A[j][k], more[j] += A[k][i] * multiplier[k][j];
          }
        }
        UNROLLED for (int j = 0; j < n; j++) image[i][j] = sums[j] + more[j];
      }
      return image;
    };
    auto precondition = [&](const M& A) { return weighed(A, weights); };
    const M A = steihaug(hessian, precondition, residual, room, left);
    return product(product(P, A), adjoint(P));
  }

  static M pulled(const Ambient& x, const Ambient& v) {
    const M first = product(v.X, adjoint(x.X));
    return product(x.Z, adjoint(v.Z), -1, &first);
  }

  static Ambient pushed(const Ambient& x, const M& A) {
    return {product(A, x.X), product(adjoint(A), x.Z, -1)};
  }

  // Of a step, that keeps within the share `limit` of the way to the pole.
  NOINLINE static Number share_of(const M& A, Mask wanted, Number limit) {
    Number way = norm(A) / 2;
    if (const Mask is_long = wanted & (way > limit); any(is_long)) {
      way = is_long ? way * radius_share(A, 2 * way) : way;
    }
    return wanted ? limit / larger(way, limit) : all(1);
  }

  NOINLINE static Ambient retracted(const M& X, const M& A) {
    const M I = diagonal<n>(1), moved = product(A, solved(sum(I, -0.5, A), X), 1, &X);
    return {moved, transposed(solved(moved, I))};
  }

  static M sylvester(const M& P, const M& weights, const M& E) {
    M A = product(product(adjoint(P), E), P);
    for (int i = 0; i < n; i++) {
      for (int j = 0; j < n; j++) A[i][j] *= weights[j][i];
    }
    return product(product(P, A), adjoint(P));
  }

  static M invariant_gradient(const Ambient& x, const M& E) {
    return product(product(x.X, product(product(adjoint(x.X), E), x.Z)), adjoint(x.Z), 0.5);
  }
};

}  // namespace
}  // namespace lanes
