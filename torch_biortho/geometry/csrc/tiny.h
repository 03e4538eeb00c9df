// The kernels of a round, for tiny real square pairs. Each takes a vector's worth of problems, and
// has the arguments, the formulas and the symbols of its namesake in kernels.h.

#pragma once

#include <cstdint>

#include "lanes.h"
#include "newton.h"

namespace lanes {
namespace {

// Consecutive problems' parts of a call's arrays, each array taken in its turn.
class Group {
 public:
  const int n, count;
  // The problems that a kernel leaves to its namesake.
  Mask left{};

  Group(char* const* arrays, const size_t* steps, size_t first, size_t rows, int n, bool single)
      : n(n), count(std::min<size_t>(kWidth, rows - first)), arrays_(arrays), steps_(steps),
        first_(first), rows_(rows), single_(single) {}

  double epsilon() const {
    return single_ ? std::numeric_limits<float>::epsilon() : std::numeric_limits<double>::epsilon();
  }
  double largest() const {
    return single_ ? std::numeric_limits<float>::max() : std::numeric_limits<double>::max();
  }

  int take() { return next_++; }
  void skip(int arrays) { next_ += arrays; }

  template <class T = double>
  Number number() {
    const int array = take();
    Number a;
    for (int k = 0; k < kWidth; k++) a[k] = *at<T>(array, k);
    return a;
  }
  Mask mask() { return number<bool>() != 0; }
  Square matrix() { return read(take(), 0); }

  // `which` is 1 for the second half of an ambient vector.
  NOINLINE Square read(int array, int which) const {
    Square A(n);
    single_ ? gather<float>(array, which, A) : gather<double>(array, which, A);
    return A;
  }
  NOINLINE void write(int array, int which, const Square& A, Mask wanted = ~Mask{}) const {
    single_ ? scatter<float>(array, which, A, wanted) : scatter<double>(array, which, A, wanted);
  }
  void report(std::initializer_list<Number> numbers) {
    double* line = at<double>(take(), 0);
    for (const Number& a : numbers) std::memcpy(line, &a, count * sizeof(double)), line += rows_;
  }

 private:
  char* const* arrays_;
  const size_t* steps_;
  const size_t first_, rows_;
  const bool single_;
  int next_ = 0;

  // Lanes past the end repeat the last problem.
  template <class T>
  T* at(int array, int lane) const {
    return reinterpret_cast<T*>(arrays_[array] + (first_ + std::min(lane, count - 1)) * steps_[array]);
  }
  // Both go by square blocks where they can. The last block overlaps the one before.
  template <class T>
  void gather(int array, int which, Square& A) const {
    const int entries = n * n;
    const T* from[kWidth];
    UNROLLED for (int k = 0; k < kWidth; k++) from[k] = at<T>(array, k) + which * entries;
    for (int i = 0; i < entries && entries < kWidth; i++) {
      UNROLLED for (int k = 0; k < kWidth; k++) A.entries[i][k] = from[k][i];
    }
    for (int i = 0; i < entries && entries >= kWidth; i += kWidth) {
      const int first = std::min(i, entries - kWidth);
      Number block[kWidth];
      UNROLLED for (int k = 0; k < kWidth; k++) block[k] = widened(from[k] + first);
      transpose_block<double, kWidth / 2>(block);
      UNROLLED for (int k = 0; k < kWidth; k++) A.entries[first + k] = block[k];
    }
  }
  template <class T>
  void scatter(int array, int which, const Square& A, Mask wanted) const {
    const int entries = n * n;
    T unwanted[kLargest * kLargest], *to[kWidth];
    UNROLLED for (int k = 0; k < kWidth; k++) {
      to[k] = wanted[k] && k < count ? at<T>(array, k) + which * entries : unwanted;
    }
    for (int i = 0; i < entries && entries < kWidth; i++) {
      UNROLLED for (int k = 0; k < kWidth; k++) to[k][i] = A.entries[i][k];
    }
    for (int i = 0; i < entries && entries >= kWidth; i += kWidth) {
      const int first = std::min(i, entries - kWidth);
      Number block[kWidth];
      UNROLLED for (int k = 0; k < kWidth; k++) block[k] = A.entries[first + k];
      transpose_block<double, kWidth / 2>(block);
      UNROLLED for (int k = 0; k < kWidth; k++) narrow(block[k], to[k] + first);
    }
  }
};

// (X, Z), or (U, Vᴴ).
struct Ambient {
  Square X, Z;
};

inline Ambient ambient(Group& group) {
  const int array = group.take();
  return {group.read(array, 0), group.read(array, 1)};
}

inline void give(Group& group, const Square& A) { group.write(group.take(), 0, A); }

inline void give(Group& group, const Ambient& v) {
  const int array = group.take();
  group.write(array, 0, v.X), group.write(array, 1, v.Z);
}

inline Ambient difference(const Ambient& u, const Ambient& v) {
  return {sum(u.X, all(-1), v.X), sum(u.Z, all(-1), v.Z)};
}

inline Square chosen(Mask wanted, const Square& A, const Square& B) {
  return filled(A.n, [&](int i) { return wanted ? A.entries[i] : B.entries[i]; });
}

NOINLINE Square pulled(const Ambient& x, const Ambient& v) {
  const Square first = product(v.X, adjoint(x.X));
  return product(x.Z, adjoint(v.Z), -1, &first);
}

void pull(Group& group) {
  const Ambient x = ambient(group);
  give(group, pulled(x, ambient(group)));
}

void push(Group& group) {
  const Ambient x = ambient(group);
  const Square A = group.matrix();
  give(group, Ambient{product(A, x.X), product(adjoint(A), x.Z, -1)});
}

void slope(Group& group) {
  group.skip(1);
  const Square E = group.matrix();
  group.report({dot(E, group.matrix())});
}

NOINLINE Square sylvester(const Square& P, const Square& weights, const Square& E) {
  Square A = product(product(adjoint(P), E), P);
  for (int i = 0; i < A.n; i++) {
    for (int j = 0; j < A.n; j++) A[i][j] *= weights[j][i];
  }
  return product(product(P, A), adjoint(P));
}

NOINLINE Square invariant_gradient(const Ambient& x, const Square& E) {
  return product(product(x.X, product(product(adjoint(x.X), E), x.Z)), adjoint(x.Z), 0.5);
}

void gradient(Group& group) {
  const int point = group.take();
  const Number metric = group.number<int64_t>();
  const Square P = group.matrix();
  group.skip(1);
  const Square weights = group.matrix();
  group.skip(2);
  const Square E = group.matrix();
  const Mask is_invariant = metric == all(kInvariant), is_euclidean = metric == all(kEuclidean);
  group.left = ~(is_euclidean | is_invariant | (metric == all(kRelative)));
  const int result = group.take();
  group.write(result, 0, chosen(is_euclidean, sylvester(P, weights, E), E));
  if (!any(is_invariant)) return;
  const Ambient x{group.read(point, 0), group.read(point, 1)};
  group.write(result, 0, invariant_gradient(x, E), is_invariant);
}

void factorise(Group& group) {
  const Square X = group.matrix();
  const int P = group.take(), weights = (group.skip(1), group.take());
  const Mask wanted = group.mask();
  if (!any(wanted)) return;
  const double tolerance = std::max(group.number()[0], group.epsilon());
  const Number whole = dot(X, X);
  Number g[kLargest], h[kLargest];
  const Square V = orthogonalising(scaled(1 / root(whole), X), wanted, tolerance, g);
  Square vectors(group.n), table(group.n);
  for (int i = 0; i < group.n; i++) g[i] *= whole, h[i] = 1 / g[i];
  for (int i = 0; i < group.n; i++) {
    for (int j = 0; j < group.n; j++) vectors[i][j] = V[j][i], table[i][j] = 1 / (g[i] + h[j]);
  }
  group.write(P, 0, vectors, wanted), group.write(weights, 0, table, wanted);
}

void advance(Group& group) {
  const Ambient x = ambient(group);
  const Square direction = group.matrix(), I = identity(group.n);
  const Number t = group.number();
  const Mask active = group.mask();
  const Number limit = group.number();
  const Square whole = scaled(t, direction);
  Number way = norm(whole) / 2;
  if (const Mask is_long = active & (way > limit); any(is_long)) {
    const Square unit = scaled(0.5 / way, whole), second = product(unit, unit);
    way = is_long ? way * root(root(norm(product(second, second)))) : way;
  }
  const Number share = active ? limit / larger(way, limit) : all(1);
  const Square A = chosen(active, scaled(share, whole), scaled(Number{}, I));
  Square middle = x.X, Y = I;
  solve(sum(I, all(-0.5), A), middle);
  const Square X = product(A, middle, 1, &x.X);
  solve(X, Y);
  Square Z(group.n);
  Mask is_finite = ~Mask{};
  for (int i = 0; i < group.n; i++) {
    for (int j = 0; j < group.n; j++) {
      Z[i][j] = Y[j][i];
      is_finite &= (size(X[i][j]) <= group.largest()) & (size(Z[i][j]) <= group.largest());
    }
  }
  give(group, A);
  give(group, Ambient{chosen(active & is_finite, X, x.X), chosen(active & is_finite, Z, x.Z)});
  group.report({active & ~is_finite ? all(std::numeric_limits<double>::quiet_NaN()) : share});
}

void examine(Group& group) {
  const Ambient x = ambient(group), egrad = ambient(group), chord = difference(x, ambient(group));
  const Square old_E = group.matrix(), direction = group.matrix(), heading = group.matrix();
  const Square E = pulled(x, egrad);
  const Number of_X = norm(x.X), of_Y = norm(x.Z);
  Number entrywise{};
  for (int i = 0; i < group.n * group.n; i++) {
    entrywise += size(x.X.entries[i] * egrad.X.entries[i]) + size(x.Z.entries[i] * egrad.Z.entries[i]);
  }
  give(group, E), give(group, chord);
  group.report({
      dot(old_E, direction), dot(E, heading), of_X, of_Y,
      larger(norm(chord.X) / of_X, norm(chord.Z) / of_Y), entrywise, norm(E),
      norm(product(adjoint(x.Z), chord.X)),
  });
}

void compare(Group& group) {
  const Ambient x = ambient(group);
  const Square P = group.matrix(), weights = (group.skip(1), group.matrix());
  const Square s = group.matrix(), old_E = group.matrix(), y = sum(group.matrix(), all(-1), old_E);
  const Ambient chord = ambient(group), old_egrad = ambient(group);
  const Square ambient_y = pulled(x, difference(ambient(group), old_egrad));
  const Square moved = product(product(adjoint(x.Z), s), x.X);
  group.report({
      dot(s, ambient_y), dot(chord.X, chord.X) + dot(chord.Z, chord.Z),
      dot(ambient_y, sylvester(P, weights, ambient_y)),
      dot(s, y), 2 * dot(moved, moved), dot(y, invariant_gradient(x, y)),
      dot(s, y), dot(s, s), dot(y, y),
  });
}

void secants(Group& group) {
  group.skip(1);
  const Ambient s = ambient(group), old_egrad = ambient(group);
  const Ambient y = difference(ambient(group), old_egrad);
  group.report({
      dot(s.X, s.X), dot(s.Z, s.Z), dot(s.X, y.X), dot(s.Z, y.Z), dot(y.X, y.X), dot(y.Z, y.Z),
  });
}

template <class Hessian>
Square steihaug(Hessian hessian, const Square& weights, Square residual, Number room, Number left) {
  Square p = weighed(residual, weights), step = scaled(Number{}, identity(p.n));
  Number rz = dot(residual, p), sp{}, pp = rz;
  const Number enough = left * left * rz;
  Mask going = (rz > enough) & (room > 0);
  for (int count = 0; count < kMostProducts && any(going); count++) {
    const Square Hp = hessian(p);
    const Number curvature = dot(p, Hp), to_edge = room / (sp + root(sp * sp + pp * room));
    const Mask inside = curvature * to_edge > rz;
    const Number alpha = inside ? rz / curvature : to_edge, before = rz;
    rz = Number{};
    for (int i = 0; i < p.n * p.n; i++) {
      Number &a = step.entries[i], &r = residual.entries[i];
      a = going ? a + alpha * p.entries[i] : a;
      r -= alpha * Hp.entries[i], rz += r * r * weights.entries[i];
    }
    const Number beta = rz / before;
    room -= alpha * (2 * sp + alpha * pp);
    sp = beta * (sp + alpha * pp), pp = rz + beta * beta * pp;
    going &= inside & (rz > enough) & (room > 0);
    for (int i = 0; i < p.n * p.n; i++) {
      p.entries[i] = going ? residual.entries[i] * weights.entries[i] + beta * p.entries[i] : 0;
    }
  }
  return step;
}

void newton_step(Group& group) {
  const Ambient x = ambient(group);
  const Square P = group.matrix();
  group.skip(2);
  const Square Psi_h = group.read(group.take(), 1), E = group.matrix();
  const Number a = group.number(), b = group.number(), room = group.number(), left = group.number();
  const Mask wanted = group.mask();
  const Square X = product(adjoint(P), x.X), Z = product(adjoint(P), x.Z);
  const Square G = scaled(a, product(X, adjoint(X))), H = scaled(b, product(Z, adjoint(Z)));
  const Square residual = product(product(adjoint(P), E), P, -1);
  Square multiplier = product(Z, product(adjoint(Psi_h), P)), weights(group.n);
  for (int i = 0; i < group.n; i++) {
    for (int j = 0; j < group.n; j++) {
      weights[i][j] = 1 / (H[i][i] + G[j][j]);
      multiplier[i][j] -= H[i][i] * weights[i][j] * residual[i][j];
    }
  }
  auto hessian = [&](const Square& A) {
    Square sum = product(A, G);
    add_product(sum, H, A), add_product(sum, multiplier, adjoint(A));
    add_product(sum, adjoint(A), multiplier);
    return sum;
  };
  const Square A = steihaug(hessian, weights, residual, wanted ? room : 0, left);
  const Square old = group.matrix();
  give(group, chosen(wanted, product(product(P, A), adjoint(P)), old));
}

}  // namespace
}  // namespace lanes
