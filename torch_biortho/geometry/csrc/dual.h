// The wide pair nearest to a target, from the dual problem of docs/mathematics.md.
//
// With K = [[0, Λ], [Λᴴ, 0]] and S = (I − K)⁻¹, the rows S·T are stationary for the multiplier Λ.
// Newton's method seeks the Λ that makes them feasible. It sees only the target's Gram matrix.

#pragma once

#include <memory>

#include "blocks.h"
#include "dense.h"

namespace lanes {
namespace {

// A step costs r⁶/6 multiplications, so beyond this many rows Newton's steps on the pair cost less.
constexpr int kMostDualRows = 8;
// Most problems take about ten steps. One with no such Λ would only creep on towards the edge.
constexpr int kMostDualSteps = 16;
// A step of length ρ in the norm ‖S½ΔS½‖ keeps I − K definite if ρ < 1. It is held below this.
constexpr double kLongestDualStep = 0.75;
// Convergence is quadratic, so a step this short is the last.
constexpr double kLastDualStep = 1e-7;
// A singular Gram matrix puts no barrier at that edge, so steps can jam there. It gets a ridge of
// this share of c, which each step cuts to the same share of its squared length.
constexpr double kRidge = 0.1;

template <int r>
class Dual {
 public:
  // The constraint is XZᴴ = c·I.
  Dual(const Block<2 * r>& target, Number c) : target(target), c(c) {
    const auto X = target.half(0), Z = target.half(1);
    gram = {overlaps(X, X), overlaps(X, Z), overlaps(Z, Z)};
  }

  // Those of the last multiplier. If they are feasible, no pair is nearer.
  Block<2 * r> rows() const {
    const std::unique_ptr<Number[]> hessian(new Number[Dense<r>::kEntries]);
    M multiplier = diagonal<r>(0);
    Symmetric S = {diagonal<r>(1), multiplier, diagonal<r>(1)};
    Mask going = ~Mask{};
    Number ridge = all(kRidge);
    for (int count = 0; count < kMostDualSteps && any(going); count++) {
      const M lift = scaled(c * ridge, diagonal<r>(1));
      const Symmetric G = {sum(gram.upper, 1, lift), gram.across, sum(gram.lower, 1, lift)};
      const M step = newton_step(S, count ? congruent(S, G) : G, hessian.get());
      const Number squared = squared_length(S, step);
      const Number share = 1 / root(1 + squared / (kLongestDualStep * kLongestDualStep));
      multiplier = chosen(going, sum(multiplier, 1, scaled(share, step)), multiplier);
      S = inverse(multiplier);
      going &= squared + ridge > kLastDualStep * kLastDualStep;
      ridge *= kRidge * squared < 1 ? kRidge * squared : all(1);
    }
    auto rows = target.blank();
    const auto X = rows.half(0);
    multiply(X, nullptr, all(1), S.upper, target.half(0)), add_product(X, S.across, target.half(1));
    multiply(rows.half(1), target.half(1).entries, all(1), adjoint(multiplier), X);
    return rows;
  }

 private:
  using M = Square<r>;

  // [[upper, across], [acrossᴴ, lower]].
  struct Symmetric {
    M upper, across, lower;
  };

  const Block<2 * r>& target;
  const Number c;
  Symmetric gram;

  // S for a multiplier.
  static Symmetric inverse(const M& multiplier) {
    const M I = diagonal<r>(1), upper = solved(product(multiplier, adjoint(multiplier), -1, &I), I);
    const M across = product(upper, multiplier);
    return {upper, across, product(adjoint(multiplier), across, 1, &I)};
  }

  template <class A, class B, class C, class D>
  static M both(const A& a, const B& b, const C& c, const D& d) {
    const M first = product(a, b);
    return product(c, d, 1, &first);
  }

  // SGS, the Gram matrix of S·T.
  static Symmetric congruent(const Symmetric& S, const Symmetric& G) {
    const M A = both(S.upper, G.upper, S.across, adjoint(G.across));
    const M B = both(S.upper, G.across, S.across, G.lower);
    const M C = both(adjoint(S.across), G.upper, S.lower, adjoint(G.across));
    const M D = both(adjoint(S.across), G.across, S.lower, G.lower);
    return {both(A, S.upper, B, adjoint(S.across)), both(A, S.across, B, S.lower),
            both(C, S.across, D, S.lower)};
  }

  static Number squared_length(const Symmetric& S, const M& step) {
    const M mixed = product(step, adjoint(S.across));
    return 2 * (dot(product(S.upper, step), product(step, S.lower)) + dot(mixed, transposed(mixed)));
  }

  // Solves S₁₁ΔW₂₂ + W₁₁ΔS₂₂ + S₁₂ΔᴴW₁₂ + W₁₂ΔᴴS₁₂ = cI − W₁₂, where W is the rows' Gram matrix.
  __attribute__((flatten))
  M newton_step(const Symmetric& S, const Symmetric& W, Number* triangle) const {
    auto coefficient = [&](int i, int j, int k, int l) {
      return S.upper[i][k] * W.lower[j][l] + W.upper[i][k] * S.lower[j][l] +
             S.across[i][l] * W.across[k][j] + W.across[i][l] * S.across[k][j];
    };
    return Dense<r>(coefficient, sum(scaled(c, diagonal<r>(1)), -1, W.across), triangle).solution;
  }
};

}  // namespace
}  // namespace lanes
