// The kernels of a round, for tiny real square pairs. Each takes a vector's worth of problems, and
// has the arguments, the formulas and the symbols of its namesake in kernels.h.

#pragma once

#include "dense.h"
#include "group.h"
#include "scaling.h"
#include "squares.h"

namespace lanes {
namespace {

// Beyond these sizes, a row to a vector is as fast, or far faster for a single problem.
constexpr int kSmallest = 2, kLargest = 10;
// Up to this size, a dense solve gives Newton's step sooner than CG does.
constexpr int kMostDenseRows = 4;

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

  void with_inverse() { give(with_partner(matrix())); }

  void residual() {
    const Ambient x = ambient();
    group.report({off_identity(product(x.X, adjoint(x.Z)))});
    group.report({longest_row(x.X) * longest_row(x.Z)});
  }

  void largest() {
    const Ambient v = ambient();
    group.report({larger_or_nan(largest_entry(v.X), largest_entry(v.Z))});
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
    if (any(wanted)) renewed(matrix(point, 0), matrix(factors, 0), factors, wanted, group.number()[0]);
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
        entrywise(x.X, egrad.X) + entrywise(x.Z, egrad.Z), norm(E), distortion(x, chord),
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
    const Ambient x = ambient(point), target = ambient();
    const Mask stale = group.mask();
    const Distance distance(x, target, {group.number(), group.number()});
    const Number room = group.number(), left = group.number(), ceiling = group.number();
    const Number limit = (group.skip(1), group.number()), tolerance = group.number();
    const M P = renewed(x.X, matrix(factors, 0), factors, stale, tolerance[0]);
    const M E = pulled(x, distance.egrad);
    const M whole = newton(x, P, distance.egrad.Z, E, distance.a, distance.b, room, left);
    const Ambient step = pushed(x, whole);
    const Number error = aside_share(length_of(step, x), left);
    const M nudged = filled(whole, [&](int i) { return whole.entries[i] + error * aside(i, n); });
    const Number share = share_of(nudged, ~Mask{}, limit);
    const Ambient end = retracted(x.X, scaled(share, nudged)), chord = difference(end, x);
    const Number change = distance.slope(chord) + distance.squares(chord) / 2;
    move(point, change <= ceiling, end, x);
    group.report({
        change, share * dot(E, whole), share * share * distance.squares(step), length_of(chord, x),
        distortion(x, chord),
    });
  }

  // It has no namesake. Row i of PᴴX times d, and that of PᴴZ over d, leave XZᴴ as it is.
  void rescale() {
    const int point = group.take(), factors = group.take(3);
    const Ambient x = ambient(point), target = ambient();
    const Distance distance(x, target, {group.number(), group.number()});
    const Number ceiling = group.number(), most_growth = (group.skip(1), group.number());
    const Number tolerance = group.number();
    const M P = renewed(x.X, matrix(factors, 0), factors, ~Mask{}, tolerance[0]);
    const M X = product(adjoint(P), x.X), Z = product(adjoint(P), x.Z);
    const M Phi = product(adjoint(P), target.X), Psi_h = product(adjoint(P), target.Z);
    Scaling rows[n];
    for (int i = 0; i < n; i++) {
      rows[i] = {distance.a * dot(X[i], X[i], n), distance.a * dot(X[i], Phi[i], n),
                 distance.b * dot(Z[i], Z[i], n), distance.b * dot(Z[i], Psi_h[i], n)};
    }
    for (int count = 0; count < kScalingSteps; count++) {
      for (Scaling& row : rows) row.improve();
    }
    const M moved = product(P, filled(X, [&](int i) { return rows[i / n].d * X.entries[i]; }));
    const Ambient end = with_partner(moved), chord = difference(end, x);
    const Number slope = distance.slope(chord), change = slope + distance.squares(chord) / 2;
    auto beside_start = [&](const Ambient& v) {
      return dot(v.X, v.X) / dot(x.X, x.X) * dot(v.Z, v.Z) / dot(x.Z, x.Z);
    };
    const Number growth = root(larger_or_nan(beside_start(end), beside_start(target)));
    move(point, (change <= ceiling) & (growth <= most_growth), end, x);
    group.report({change, slope, growth});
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

  // ½a‖X − Φ‖² + ½b‖Z − Ψᴴ‖² around a point.
  struct Distance {
    const Number a, b;
    const Ambient egrad;

    Distance(const Ambient& x, const Ambient& target, const std::array<Number, 2>& curvatures)
        : a(curvatures[0]), b(curvatures[1]),
          egrad{scaled(a, sum(x.X, -1, target.X)), scaled(b, sum(x.Z, -1, target.Z))} {}

    Number slope(const Ambient& v) const { return dot(egrad.X, v.X) + dot(egrad.Z, v.Z); }
    Number squares(const Ambient& v) const { return a * dot(v.X, v.X) + b * dot(v.Z, v.Z); }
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

  void move(int point, Mask wanted, const Ambient& end, const Ambient& x) {
    group.write(point, 0, chosen(wanted, end.X, x.X));
    group.write(point, 1, chosen(wanted, end.Z, x.Z));
  }

  static Ambient with_partner(const M& X) { return {X, transposed(solved(X, diagonal<n>(1)))}; }

  static Ambient difference(const Ambient& u, const Ambient& v) {
    return {sum(u.X, -1, v.X), sum(u.Z, -1, v.Z)};
  }

  static Number length_of(const Ambient& v, const Ambient& x) {
    return root(larger_or_nan(dot(v.X, v.X) / dot(x.X, x.X), dot(v.Z, v.Z) / dot(x.Z, x.Z)));
  }

  static Number distortion(const Ambient& x, const Ambient& v) {
    return norm(product(adjoint(x.Z), v.X));
  }

  // P is in the array `first`, and the weights are two further on.
  NOINLINE M renewed(const M& X, const M& old, int first, Mask wanted, double tolerance) {
    if (!any(wanted)) return old;
    const Number whole = dot(X, X);
    Number g[n], h[n];
    const M unit = scaled(1 / root(whole), X);
    const M P = chosen(wanted, diagonalising(unit, old, wanted, tolerance, group.epsilon(), g), old);
    for (int i = 0; i < n; i++) g[i] *= whole, h[i] = 1 / g[i];
    group.write(first, 0, P);
    group.write(first + 2, wanted, reciprocal_sums<n>(g, h));
    return P;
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
    M A{};
    if constexpr (n <= kMostDenseRows) {
      auto coefficient = [&](int i, int j, int k, int l) {
        const Number none = -Number{};  // the compiler may drop −0 from a sum, but not 0
        return (i == k ? G[l][j] : none) + (j == l ? H[i][k] : none) +
               ((j == k ? multiplier[i][l] : none) + (i == l ? multiplier[k][j] : none));
      };
      Number triangle[Dense<n>::kEntries];
      const auto [whole, is_definite] = Dense<n>(coefficient, residual, triangle);
      const M scales = filled(A, [&](int i) { return H[i / n][i / n] + G[i % n][i % n]; });
      const Mask fits = is_definite & (dot(whole, weighed(whole, scales)) < room);
      room = fits ? 0 : room;
      if (any(room > 0)) A = steihaug(hessian, precondition, residual, room, left);
      A = chosen(fits, whole, A);
    } else {
      A = steihaug(hessian, precondition, residual, room, left);
    }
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
    return with_partner(product(A, solved(sum(diagonal<n>(1), -0.5, A), X), 1, &X));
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
