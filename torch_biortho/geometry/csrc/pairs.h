// The geometry of one pair, with the formulas and the symbols of _coordinates.py. Z stands for Yᴴ.

#pragma once

#include "kronecker.h"

namespace {

enum Metric {
  kEuclidean, kInvariant, kRelative, kRoughlyEuclidean,
  kLearnt, kXLeads, kXAlone, kYAlone, kYLeads
};

// From this size, two products cost less than the solve of a Cayley step.
constexpr int kSeriesFrom = 32;
// From this size, QR steps from scratch find a real square pair's factors sooner than Jacobi's
// method does from the old ones. Single precision gives them two digits up to this ‖X‖‖Y‖.
constexpr int kAfreshFrom = 12;
constexpr double kMildCondition = 1e5;
// Up to this ratio of its weights, single precision solves a Sylvester equation to a few digits.
constexpr double kMildWeights = 1e6;

// G = P diag(g) Pᴴ and H = Q diag(h) Qᴴ, with weights 1 / (gᵢ + hⱼ). A square pair has only P.
template <class T>
struct Factors {
  T *P, *Q, *weights;
  bool rough;  // whether a few digits of a solution will do
  T *L, *R;    // of the learnt metric, with `depth` rows of R for each matrix
  int depth;
  T share;  // of a correction that X takes, where it is oblique
  bool alone;  // whether the half that takes it all is ignored by the loss
};

template <class T>
class Training;
template <class T>
class Newton;

// Vectors come and go as flat memory, and an output may not overlap an input.
template <class T>
class Pair : public Layout<T> {
 public:
  using M = Matrix<T>;
  using L = Layout<T>;
  using L::r, L::n, L::parts, L::square, L::half, L::ambient, L::tangent, L::pool;
  using L::scratch, L::load, L::load_weights, L::store, L::store_product;

  Pair(const Shape& shape, Pool* pool, const T* x)
      : L(shape, pool), X(load(x, n)), Z(load(x + half(), n)) {}

  NOINLINE void pull(const T* ambient, T* e) const {
    if (square()) return restrict(X, Z, ambient, e, 1, 1);
    const double ratio = double(dot(X, X)) / dot(Z, Z);
    restrict(X, Z, ambient, e, 1 / (1 + ratio), 1 / (1 + 1 / ratio));
  }

  // The oblique projection onto the tangent space.
  NOINLINE void drop(const Factors<T>& factors, const T* ambient, T* a) const {
    if (square()) return restrict(Z, X, ambient, a, 1 - factors.share, factors.share);
    M U = load(ambient, n), V = load(ambient + half(), n), C = cross(Z, X, U, V);
    store_product(a, C, taker(0, factors), -factors.share, U.data);
    store_product(a + half(), adjoint(C), taker(1, factors), factors.share - 1, V.data);
  }

  NOINLINE void push(const T* a, T* ambient) const { extend(X, Z, a, ambient, 1, 1); }

  // The adjoint of `drop`.
  NOINLINE void lift(int, const Factors<T>& factors, const T* e, T* ambient) const {
    if (square()) return extend(Z, X, e, ambient, 1 - factors.share, factors.share);
    M U = load(e, n), V = load(e + half(), n);
    M of_X = product(U, transposed(taker(0, factors)), factors.share);
    M multiplier = product(taker(1, factors), transposed(V), 1 - factors.share, of_X.data);
    less_normal(U, V, multiplier, ambient);
  }

  Kronecker<T> learnt(const Factors<T>& factors, int which) const {
    return {*this, factors.L, factors.R, factors.depth, which};
  }

  NOINLINE void gradient(int metric, const Factors<T>& factors, const T* e, T* a) const {
    if (metric == kRelative) {
      std::copy_n(e, tangent(), a);
    } else if (metric == kLearnt && square() && factors.alone && factors.share == 0) {
      M U = learnt(factors, 0).gradient(product(load(e, n), Z));
      store_product(a, U, transposed(Z), 1);
    } else if (metric == kLearnt && square() && factors.alone) {
      M V = learnt(factors, 0).gradient(product(adjoint(load(e, n)), X));
      store_product(a, X, transposed(V), 1);
    } else if (metric == kLearnt && square()) {
      store(learnt(factors, 0).gradient(load(e, n)), a);
    } else if (metric == kLearnt) {
      M lifted = scratch(), free = scratch();
      lift(metric, factors, e, lifted.data);
      for (int k = 0; k < 2; k++) {
        const int first = k * half();
        store(learnt(factors, k).gradient(load(lifted.data + first, n)), free.data + first);
      }
      drop(factors, free.data, a);
    } else if (square() && metric == kEuclidean) {
      M P = load(factors.P, r), weights = load_weights(factors.weights), E = load(e, n);
      const double top = factors.rough && sizeof(T) > 4 ? largest_if_mild(factors.weights) : 0;
      const double size = top ? std::sqrt(dot(E, E)) : 0;
      if (!std::isnormal(size)) return store(sylvester(P, P, transposed(weights), E), a);
      auto V = converted<float>(P, 1), W = transposed(converted<float>(weights, 1 / top));
      store(converted<T>(sylvester(V, V, W, converted<float>(E, 1 / size)), size * top), a);
    } else if (square()) {
      store_product(a, product(X, product(product(adjoint(X), load(e, n)), Z)), transposed(Z), 0.5);
    } else if (metric == kEuclidean) {
      M once = scratch();  // for an oblique pair e is mostly normal, and one pass leaves too much
      remove_normal(factors, e, once.data), remove_normal(factors, once.data, a);
    } else {
      M G = product(X, transposed(X)), H = product(Z, transposed(Z));
      M U = product(G, load(e, n)), V = product(H, load(e + half(), n)), C = cross(Z, X, U, V);
      store(product(adjoint(solve(definite(H), transposed(C))), Z, -0.5, U.data), a);
      store(product(adjoint(solve(definite(G), C)), X, -0.5, V.data), a + half());
    }
  }

  NOINLINE T invariant_norm(const T* a) const {
    M U = load(a, n);
    if (square()) return 2 * squared_norm(product(product(adjoint(Z), U), X));
    M V = load(a + half(), n), G = product(X, transposed(X)), H = product(Z, transposed(Z));
    return (dot(U, solve(definite(G), U)) + dot(V, solve(definite(H), V))) / parts;
  }

  // M⁻¹ on a covector in the ambient space.
  NOINLINE void ambient_gradient(int metric, const Factors<T>& factors, const T* covector,
                                 T* out) const {
    if (metric == kEuclidean) return void(std::copy_n(covector, ambient(), out));
    M e = scratch(), a = scratch();
    pull(covector, e.data), gradient(metric, factors, e.data, a.data), push(a.data, out);
  }

  NOINLINE void project(int metric, const Factors<T>& factors, const T* ambient, T* a) const {
    if (metric != kEuclidean) return drop(factors, ambient, a);
    M e = scratch();
    if (square()) pull(ambient, e.data);
    gradient(metric, factors, square() ? e.data : ambient, a);
  }

  // The share of the way to the retraction's pole that a step goes at most, or `enough` if less.
  NOINLINE double pole(const T* a, double enough) const {
    M A = square() ? load(a, n) : product(load(a, n), transposed(load(a + half(), n)));
    auto way = [&](double radius) { return square() ? radius / 2 : std::sqrt(radius); };
    double size = std::sqrt(squared_norm(A));
    if (way(size) <= enough) return enough;
    M unit = scaled(1 / size, A), second = product(unit, unit);
    return std::max(way(size * std::pow(squared_norm(product(second, second)), 0.125)), enough);
  }

  // For a wide pair's step (U, V), the change that cancels UV: the least, or that of one half.
  NOINLINE void swerve(int metric, const Factors<T>& factors, const T* a, T* out) const {
    M UV = product(load(a, n), transposed(load(a + half(), n)));
    if (metric != kEuclidean) {
      store_product(out, UV, taker(0, factors), -factors.share);
      return store_product(out + half(), adjoint(UV), taker(1, factors), factors.share - 1);
    }
    M weights = load_weights(factors.weights);
    M multiplier = sylvester(load(factors.P, r), load(factors.Q, r), weights, UV);
    store_product(out, multiplier, Z, -1), store_product(out + half(), adjoint(multiplier), X, -1);
  }

  NOINLINE void retract(const T* a, T* x) const {
    M A = load(a, n), I = identity<T>(pool, X.rows);
    if (square()) {
      if (n >= kSeriesFrom && squared_norm(A) <= std::min(n / 100.0, 1.0)) {
        store_product(x, A, product(A, X, 0.5, X.data), 1, X.data);
      } else {
        store_product(x, A, solve(sum(I, -0.5, A), X), 1, X.data);
      }
      return store(transposed(solve(scaled(1, load(x, n)), I)), x + half());
    }
    M U = sum(X, 1, A), V = sum(Z, 1, load(a + half(), n)), Y = transposed(V);
    store(solve(shifted(product(U, Y, 0.5), 0.5), U), x);
    store(product(adjoint(solve(product(load(x, n), Y), I)), V), x + half());
  }

  // For a square pair: how the gradient of X (0) or Z (1) changes along a chord, if the other follows.
  NOINLINE void change_in_half(int which, const T* chord, const T* old, const T* egrad, T* y) const {
    const int own = which * half(), other = half() - own;
    auto total = [&](const M& partner, const T* g) {
      const M of_own = load(g + own, n);
      return product(product(partner, transposed(load(g + other, n))), partner, -1, of_own.data);
    };
    const M& partner = which ? X : Z;
    store(sum(total(sum(partner, 1, load(chord + other, n)), egrad), -1, total(partner, old)), y);
  }

  // ‖YU‖ for an ambient step (U, V).
  NOINLINE T distortion(const T* step) const {
    return std::sqrt(squared_norm(product(adjoint(Z), load(step, n))));
  }

  // Renews the factors. G's eigenvalues may be off by about the share `tolerance`.
  NOINLINE void factorise(const Factors<T>& factors, double tolerance) const {
    double g[kMostRows], h[kMostRows];
    if (!square() || parts == 2 || r < kAfreshFrom) {
      diagonalise(X, factors.P, tolerance, g);
    } else if (tolerance >= 0.01 && dot(X, X) * dot(Z, Z) <= kMildCondition * kMildCondition) {
      diagonalise_square<float>(factors.P, tolerance, g);
    } else {
      diagonalise_square<T>(factors.P, tolerance, g);
    }
    if (!square()) diagonalise(Z, factors.Q, tolerance, h);
    for (int j = 0; j < r && square(); j++) h[j] = 1 / g[j];
    for (int i = 0; i < r; i++) {
      for (int j = 0; j < r; j++) factors.weights[i * r + j] = 1 / (g[i] + h[j]);
    }
  }

 private:
  friend class Training<T>;
  friend class Newton<T>;

  M X, Z;

  T squared_norm(const M& A) const { return dot(A, A) / parts; }

  // UAᴴ + BVᴴ.
  NOINLINE static M cross(const M& A, const M& B, const M& U, const M& V) {
    return product(B, transposed(V), 1, product(U, transposed(A)).data);
  }

  NOINLINE void restrict(const M& A, const M& B, const T* ambient, T* out, T alpha, T beta) const {
    M U = load(ambient, n), V = load(ambient + half(), n);
    if (square()) {
      return store_product(out, B, transposed(V), -beta, product(U, transposed(A), alpha).data);
    }
    less_normal(U, V, product(B, transposed(V), beta, product(U, transposed(A), alpha).data), out);
  }

  NOINLINE void less_normal(const M& U, const M& V, const M& multiplier, T* out) const {
    store_product(out, multiplier, Z, -1, U.data);
    store_product(out + half(), adjoint(multiplier), X, -1, V.data);
  }

  // The rows by which X (0) or Z (1) takes its share of a correction, as in _leading.py.
  NOINLINE M taker(int which, const Factors<T>& factors) const {
    const M &own = which ? Z : X, &other = which ? X : Z;
    if (!factors.alone || factors.share == which) return own.view();
    M gram = product(other, transposed(other)), rough = solve(definite(gram), other);
    return product(shifted(product(rough, transposed(other)), -1), own, -1, rough.data);
  }

  NOINLINE void remove_normal(const Factors<T>& factors, const T* e, T* a) const {
    M U = load(e, n), V = load(e + half(), n), weights = load_weights(factors.weights);
    M P = load(factors.P, r), Q = load(factors.Q, r);
    less_normal(U, V, sylvester(P, Q, weights, cross(Z, X, U, V)), a);
  }

  NOINLINE void extend(const M& A, const M& B, const T* a, T* out, T alpha, T beta) const {
    if (!square()) return void(std::copy_n(a, ambient(), out));
    M E = load(a, n);
    store_product(out, E, A, alpha), store_product(out + half(), adjoint(E), B, -beta);
  }

  // The largest weight, or 0. The smallest and the largest lie where g is least and greatest.
  double largest_if_mild(const T* weights) const {
    int least = 0, greatest = 0;
    for (int i = 0; i < r; i++) {
      if (weights[i * r] > weights[least * r]) least = i;
      if (weights[i * r] < weights[greatest * r]) greatest = i;
    }
    const double top = weights[least * r + greatest], bottom = weights[greatest * r + least];
    return top <= kMildWeights * bottom && std::isnormal(top) ? top : 0;
  }

  template <class U, class A = Matrix<U>>
  NOINLINE static A sylvester(const Matrix<U>& P, const A& Q, const A& weights, const A& C) {
    return product(product(P, weighed(product(product(adjoint(P), C), Q), weights)), transposed(Q));
  }

  // A Gram matrix, shifted by its rounding error.
  NOINLINE static M definite(M& gram) {
    T largest = 0;
    for (int i = 0; i < gram.rows; i++) largest = std::max(largest, gram[i][i]);
    return shifted(std::move(gram), 4 * std::numeric_limits<T>::epsilon() * largest);
  }

  NOINLINE void diagonalise(const M& rows, T* vectors, double tolerance, double* values) const {
    // A step of Newton and Schulz's iteration keeps rounding errors from adding up over the calls.
    M old = load(vectors, r), I = identity<T>(pool, old.rows);
    M error = product(adjoint(old), old, -1, I.data), start = transposed(old);
    const T eps = std::numeric_limits<T>::epsilon();
    const bool warm = dot(error, error) < eps;
    M V = warm ? product(error, start, 0.5, start.data) : std::move(I);
    const double size = dot(rows, rows);
    M B = product(V, rows, 1 / std::sqrt(size));
    orthogonalise(B, V, parts, warm ? std::max<double>(tolerance, eps) : eps, values);
    for (int i = 0; i < r; i++) values[i] *= size;
    store(transposed(V), vectors);
  }

  // From G/c − cH, whose eigenvalues are w = g/c − c/g. An error δ in w is a share δ/2 of g at most.
  template <class U>
  NOINLINE void diagonalise_square(T* vectors, double tolerance, double* g) const {
    const double of_X = std::sqrt(dot(X, X)), of_Z = std::sqrt(dot(Z, Z)), size = of_X * of_Z;
    const Matrix<U> A = converted<U>(X, 1 / of_X), B = converted<U>(Z, 1 / of_Z);
    const Matrix<U> difference = product(B, transposed(B), -1, product(A, transposed(A)).data);
    const Matrix<U> V = eigenvectors(difference, tolerance / 4 / size, g);
    store(converted<T>(transposed(V), 1), vectors);
    for (int i = 0; i < r; i++) g[i] = of_X / of_Z * std::exp(std::asinh(size * g[i] / 2));
  }
};

}  // namespace
