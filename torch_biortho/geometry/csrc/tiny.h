// The kernels of a round, for tiny real square pairs. Each takes a vector's worth of problems, and
// has the arguments, the formulas and the symbols of its namesake in kernels.h.

#pragma once

#include "group.h"
#include "newton.h"

namespace lanes {
namespace {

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
    const Ambient x = ambient(), v = pushed(x, matrix());
    const Number of_X = dot(v.X, v.X) / dot(x.X, x.X), of_Y = dot(v.Z, v.Z) / dot(x.Z, x.Z);
    group.report({root(((of_X > of_Y) | (of_X != of_X)) ? of_X : of_Y)});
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
    const M X = matrix();
    const int P = group.take(), weights = (group.skip(1), group.take());
    const Mask wanted = group.mask();
    if (!any(wanted)) return;
    const double tolerance = std::max(group.number()[0], group.epsilon());
    const Number whole = dot(X, X);
    Number g[n], h[n];
    const M V = orthogonalising(scaled(1 / root(whole), X), wanted, tolerance, g);
    const M vectors = transposed(V);
    for (int i = 0; i < n; i++) g[i] *= whole, h[i] = 1 / g[i];
    const M table = filled<n>([&](int i) { return 1 / (g[i / n] + h[i % n]); });
    group.write(P, 0, any(~wanted) ? chosen(wanted, vectors, group.read<n>(P, 0)) : vectors);
    group.write(weights, 0, any(~wanted) ? chosen(wanted, table, group.read<n>(weights, 0)) : table);
  }

  void advance() {
    const Ambient x = ambient();
    const M direction = matrix(), whole = scaled(group.number(), direction);
    const Mask active = group.mask();
    const Number share = share_of(whole, active, group.number());
    const M A = chosen(active, scaled(share, whole), M{});
    const auto [X, Z] = retracted(x.X, A);
    Mask is_finite = ~Mask{};
    for (int i = 0; i < n * n; i++) {
      is_finite &= (size(X.entries[i]) <= group.largest()) & (size(Z.entries[i]) <= group.largest());
    }
    give(A), give({chosen(active & is_finite, X, x.X), chosen(active & is_finite, Z, x.Z)});
    group.report({active & ~is_finite ? all(std::numeric_limits<double>::quiet_NaN()) : share});
  }

  void foresee() {
    const Ambient x = ambient(), egrad = ambient();
    const M direction = matrix();
    const Number a = group.number(), b = group.number();
    const Mask wanted = group.mask();
    const Number limit = group.number();
    Number changes[3] = {};
    for (Number& change : changes) {
      const M whole = scaled(group.number(), direction);
      if (!any(wanted)) continue;
      const Ambient s = difference(retracted(x.X, scaled(share_of(whole, wanted, limit), whole)), x);
      const Number slope = dot(egrad.X, s.X) + dot(egrad.Z, s.Z);
      change = wanted ? slope + (a * dot(s.X, s.X) + b * dot(s.Z, s.Z)) / 2 : 0;
    }
    group.report({changes[0], changes[1], changes[2]});
  }

  void examine() {
    const Ambient x = ambient(), egrad = ambient(), chord = difference(x, ambient());
    const M old_E = matrix(), direction = matrix(), heading = matrix(), E = pulled(x, egrad);
    const Number of_X = norm(x.X), of_Y = norm(x.Z);
    Number entrywise{};
    for (int i = 0; i < n * n; i++) {
      entrywise += size(x.X.entries[i] * egrad.X.entries[i]) +
                   size(x.Z.entries[i] * egrad.Z.entries[i]);
    }
    give(E), give(chord);
    group.report({
        dot(old_E, direction), dot(E, heading), of_X, of_Y,
        larger(norm(chord.X) / of_X, norm(chord.Z) / of_Y), entrywise, norm(E),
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
    const M P = matrix(), Psi_h = (group.skip(2), group.read<n>(group.take(), 1)), E = matrix();
    const Number a = group.number(), b = group.number();
    const Number room = group.number(), left = group.number();
    const Mask wanted = group.mask();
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
    const M A = steihaug(hessian, weights, residual, wanted ? room : 0, left);
    const M step = product(product(P, A), adjoint(P));
    const int old = group.take();
    give(any(~wanted) ? chosen(wanted, step, group.read<n>(old, 0)) : step);
  }

  void secants() {
    const Ambient s = (group.skip(1), ambient()), old_egrad = ambient();
    const Ambient y = difference(ambient(), old_egrad);
    auto of_half = [](const M& u, const M& v) { return Secant(dot(u, u), dot(u, v), dot(v, v)); };
    report_secants(group, of_half(s.X, y.X), of_half(s.Z, y.Z));
  }

 private:
  using M = Square<n>;

  // (X, Z), or (U, Vᴴ).
  struct Ambient {
    M X, Z;
  };

  Group& group;

  M matrix() { return group.read<n>(group.take(), 0); }
  Ambient ambient(int array) { return {group.read<n>(array, 0), group.read<n>(array, 1)}; }
  Ambient ambient() { return ambient(group.take()); }
  void give(const M& A) { group.write(group.take(), 0, A); }
  void give(const Ambient& v) {
    const int array = group.take();
    group.write(array, 0, v.X), group.write(array, 1, v.Z);
  }

  static Ambient difference(const Ambient& u, const Ambient& v) {
    return {sum(u.X, -1, v.X), sum(u.Z, -1, v.Z)};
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
      const M unit = scaled(0.5 / way, A), second = product(unit, unit);
      way = is_long ? way * root(root(norm(product(second, second)))) : way;
    }
    return wanted ? limit / larger(way, limit) : all(1);
  }

  NOINLINE static Ambient retracted(const M& X, const M& A) {
    M middle = X, Y = diagonal<n>(1);
    solve(sum(Y, -0.5, A), middle);
    const M moved = product(A, middle, 1, &X);
    solve(moved, Y);
    return {moved, transposed(Y)};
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

  template <class Hessian>
  static M steihaug(Hessian hessian, const M& weights, M residual, Number room, Number left) {
    auto weighed = [&](int i) { return residual.entries[i] * weights.entries[i]; };
    M p = filled<n>(weighed), step{};
    Number rz = dot(residual, p), sp{}, pp = rz;
    const Number enough = left * left * rz;
    Mask going = (rz > enough) & (room > 0);
    for (int count = 0; count < kMostProducts && any(going); count++) {
      const M Hp = hessian(p);
      const Number curvature = dot(p, Hp), to_edge = room / (sp + root(sp * sp + pp * room));
      const Mask inside = curvature * to_edge > rz;
      const Number alpha = inside ? rz / curvature : to_edge, before = rz;
      for (int i = 0; i < n * n; i++) {
        step.entries[i] = going ? step.entries[i] + alpha * p.entries[i] : step.entries[i];
        residual.entries[i] -= alpha * Hp.entries[i];
      }
      const M z = filled<n>(weighed);
      rz = dot(residual, z);
      const Number beta = rz / before;
      room -= alpha * (2 * sp + alpha * pp);
      sp = beta * (sp + alpha * pp), pp = rz + beta * beta * pp;
      going &= inside & (rz > enough) & (room > 0);
      for (int i = 0; i < n * n; i++) p.entries[i] = going ? z.entries[i] + beta * p.entries[i] : 0;
    }
    return step;
  }
};

// Calls `kernel` with the `Tiny` of the group's size.
template <int n = kLargest, class Kernel>
void in_size(Group& group, Kernel kernel) {
  if (group.n == n) kernel(Tiny<n>(group));
  else if constexpr (n > kSmallest) in_size<n - 1>(group, kernel);
}

}  // namespace
}  // namespace lanes
