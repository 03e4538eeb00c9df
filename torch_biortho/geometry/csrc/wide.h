// The kernels of a round, for small real wide pairs. Each takes a vector's worth of problems, and
// has the arguments, the formulas and the symbols of its namesake in kernels.h.

#pragma once

#include "dual.h"
#include "group.h"
#include "wide_pairs.h"

namespace lanes {
namespace {

// Beyond these sizes, a row to a vector is as fast, or far faster for a single problem.
constexpr int kMostWideRows = 10, kMostWideEntries = 192;

template <int r>
class Wide {
 public:
  explicit Wide(Group& group) : group(group) {}

  void pull() {
    const At at = pairs(group.take());
    give(at.pull(ambient()));
  }

  void largest() { group.report({largest_entry(ambient())}); }

  void speed() {
    const Both of_x = squares_of(ambient()), of_v = squares_of(ambient());
    group.report({relative_length(of_v, of_x)});
  }

  void gradient() {
    const int point = group.take();
    const auto [is_euclidean, is_invariant] = metric();
    if (!any(~group.left)) return;
    const At at = pairs(point);
    const Sylvester factors = sylvester();
    Ambient e = (group.skip(2), ambient());
    if (!any(is_invariant)) return give(at.euclidean_gradient(factors, std::move(e)));
    const Ambient a = at.invariant_gradient(e);
    any(is_euclidean) ? give(chosen(is_euclidean, at.euclidean_gradient(factors, e), a)) : give(a);
  }

  void factorise() {
    const int point = group.take(), factors = group.take(3);
    const Mask wanted = group.mask();
    if (any(wanted)) renew(pairs(point), factors, wanted, group.number()[0]);
  }

  void swerve_and_advance() {
    const int point = group.take();
    const Mask swerves = metric().first;
    if (!any(~group.left)) return;
    const At at = pairs(point);
    const Sylvester factors = sylvester();
    const Ambient direction = (group.skip(2), ambient());
    const Number t = group.number();
    const Mask active = group.mask();
    const M UV = overlaps(direction.half(0), direction.half(1), t * t);
    const Number share = At::share_of(UV, active, group.number()), taken = t * share;
    const Ambient step = filled(at.x, [&](int i) { return active ? taken * direction.entries[i] : 0; });
    const Ambient moved = sum(at.x, 1, step);
    if (const Mask wanted = swerves & active; any(wanted)) {
      const M multiplier = factors.solve(UV);
      auto times = [&](Number factor) {
        return filled(UV, [&](int i) { return wanted ? factor * multiplier.entries[i] : 0; });
      };
      At::less_normal(moved, moved, at.x, times(share * share));
      At::less_normal(direction, direction, at.x, times(2 * share / t));
    }
    const Ambient end = At::restored(moved);
    const Mask is_finite = is_within(end, group.largest());
    give(step), give(chosen(active & is_finite, end, at.x)), give(direction);
    group.report({active & ~is_finite ? all(std::numeric_limits<double>::quiet_NaN()) : share});
  }

  void approach() {
    const int point = group.take(), first_factor = group.take(3), target = group.take();
    const Mask stale = group.mask();
    const Both curvatures = {group.number(), group.number()};
    const Number room = group.number(), left = group.number(), ceiling = group.number();
    const Number limit = (group.skip(1), group.number()), tolerance = group.number();
    const At at = pairs(point);
    if (any(stale)) renew(at, first_factor, stale, tolerance[0]);
    const Sylvester factors = sylvester(first_factor);
    const Ambient egrad = At::by_halves(curvatures, sum(at.x, -1, ambient(target)));
    const Ambient a = at.newton_step(factors, egrad, nullptr, curvatures, room, left);
    const M UV = overlaps(a.half(0), a.half(1));
    const Number share = At::share_of(UV, ~Mask{}, limit);
    const Ambient moved = filled(a, [&](int i) { return at.x.entries[i] + share * a.entries[i]; });
    At::less_normal(moved, moved, at.x, scaled(share * share, factors.solve(UV)));
    const Ambient end = At::restored(moved), chord = sum(end, -1, at.x);
    const Both of_a = squares_of(a), of_chord = squares_of(chord), of_x = squares_of(at.x);
    const Number change = dot(egrad, chord) + dot(curvatures.data(), of_chord.data(), 2) / 2;
    const Mask fell = change <= ceiling;
    any(~fell) ? group.write(point, 0, chosen(fell, end, at.x)) : group.write(point, 0, end);
    group.report({
        change, share * dot(egrad, a), share * share * dot(curvatures.data(), of_a.data(), 2),
        relative_length(of_chord, of_x), Number{},
    });
  }

  // It has no namesake. Each half is scaled by the root of its curvature.
  void nearest() {
    const int point = group.take();
    const Ambient x = ambient(point), target = ambient();
    const Both curvatures = {group.number(), group.number()};
    const Both roots = {root(curvatures[0]), root(curvatures[1])};
    const Number ceiling = group.number(), most_error = (group.skip(1), group.number());
    const Ambient weighted = At::by_halves(roots, target);
    const Ambient rows = At::by_halves({1 / roots[0], 1 / roots[1]},
                                       Dual<r>(weighted, roots[0] * roots[1]).rows());
    const Ambient end = At::restored(rows), chord = sum(end, -1, x);
    const Number error = relative_length(squares_of(sum(end, -1, rows)), squares_of(end));
    const Number slope = dot(At::by_halves(curvatures, sum(x, -1, target)), chord);
    const Number change = slope + dot(curvatures.data(), squares_of(chord).data(), 2) / 2;
    group.write(point, 0, chosen((change <= ceiling) & (error <= most_error), end, x));
    group.report({change, slope, error});
  }

  void with_inverse() {
    Block<r> X(group.pool, group.n);
    group.read(group.take(), 0, X);
    const int pair = group.take();
    group.write(pair, 0, X), group.write(pair, 1, At::pseudo_inverse(X));
  }

  void residual() {
    const Ambient x = ambient();
    group.report({off_identity(overlaps(x.half(0), x.half(1)))});
    group.report({longest_row(x.half(0)) * longest_row(x.half(1))});
  }

  void examine() {
    const At at = pairs(group.take());
    const Ambient egrad = ambient(), chord = sum(at.x, -1, ambient());
    const Ambient old_e = ambient(), direction = ambient(), heading = ambient(), e = at.pull(egrad);
    const Number of_X = size_of(at.x, 0), of_Y = size_of(at.x, 1);
    give(e), give(chord);
    group.report({
        dot(old_e, direction), dot(e, heading), of_X, of_Y,
        larger(size_of(chord, 0) / of_X, size_of(chord, 1) / of_Y), entrywise(at.x, egrad),
        size_of(e, 0) * of_X + size_of(e, 1) * of_Y, Number{},
    });
  }

  void compare() {
    const At at = pairs(group.take());
    const Sylvester factors = sylvester();
    const Ambient s = ambient(), y = change(), chord = ambient(), ambient_y = at.pull(change());
    group.report({
        dot(s, ambient_y), dot(chord, chord),
        dot(ambient_y, at.euclidean_gradient(factors, ambient_y)),
        dot(s, y), at.invariant_norm(s), dot(y, at.invariant_gradient(y)),
        dot(s, y), dot(s, s), dot(y, y),
    });
  }

  void secants() {
    const Ambient s = (group.skip(1), ambient()), y = change();
    report_secants(group, secant_of(s.half(0), y.half(0)), secant_of(s.half(1), y.half(1)));
  }

  void newton_step() {
    const At at = pairs(group.take());
    const Sylvester factors = sylvester();
    const Ambient egrad = ambient(), e = ambient();
    const Both curvatures = {group.number(), group.number()};
    const Number room = group.number(), left = group.number();
    const Mask wanted = group.mask();
    const int old = group.take();
    if (!any(wanted)) return give(ambient(old));
    const Ambient step = at.newton_step(factors, egrad, &e, curvatures, wanted ? room : 0, left);
    any(~wanted) ? give(chosen(wanted, step, ambient(old))) : give(step);
  }

 private:
  using At = WidePairs<r>;
  using M = Square<r>;
  using Ambient = typename At::Ambient;
  using Sylvester = typename At::Sylvester;

  Group& group;

  Ambient ambient(int array) {
    Ambient v(group.pool, group.n);
    group.read(array, 0, v);
    return v;
  }
  Ambient ambient() { return ambient(group.take()); }
  M factor(int array) {
    M A;
    group.read(array, 0, A);
    return A;
  }
  At pairs(int array) { return {ambient(array), group.epsilon()}; }
  // Factors lie in three arrays in a row.
  Sylvester sylvester(int first) { return {factor(first), factor(first + 1), factor(first + 2)}; }
  Sylvester sylvester() { return sylvester(group.take(3)); }
  void give(const Ambient& A) { group.write(group.take(), 0, A); }

  // From the next vector to the one after it.
  Ambient change() {
    const Ambient old = ambient();
    return sum(ambient(), -1, old);
  }

  // Who has the Euclidean metric, and who the invariant one. The others are left.
  std::pair<Mask, Mask> metric() {
    const Number metric = group.number<int64_t>();
    const Mask is_euclidean = metric == all(kEuclidean), is_invariant = metric == all(kInvariant);
    group.left = ~(is_euclidean | is_invariant);
    return {is_euclidean, is_invariant};
  }

  static Number size_of(const Ambient& v, int half) { return norm(v.half(half)); }

  static Both squares_of(const Ambient& v) {
    return {dot(v.half(0), v.half(0)), dot(v.half(1), v.half(1))};
  }

  // From the squares of a vector, and those of the point.
  static Number relative_length(const Both& of_v, const Both& of_x) {
    return root(larger_or_nan(of_v[0] / of_x[0], of_v[1] / of_x[1]));
  }

  void renew(const At& at, int first, Mask wanted, double tolerance) {
    const Sylvester factors = at.factorised(factor(first), factor(first + 1), wanted, tolerance);
    group.write(first, wanted, factors.P), group.write(first + 1, wanted, factors.Q);
    group.write(first + 2, wanted, factors.weights);
  }
};

}  // namespace
}  // namespace lanes
