// Symmetric linear systems whose unknown is a tiny square matrix, solved by LDLᴴ with no pivoting.

#pragma once

#include "squares.h"

namespace lanes {
namespace {

template <int r>
struct Dense {
  static constexpr int kSize = r * r, kEntries = kSize * (kSize + 1) / 2;

  Square<r> solution;
  Mask is_definite = ~Mask{};

  // coefficient(i, j, k, l) is that of entry (k, l) in equation (i, j). `triangle` has room for
  // kEntries: L's rows, with D⁻¹ in the place of its ones.
  template <class Coefficient>
  __attribute__((flatten))
  Dense(Coefficient coefficient, const Square<r>& right, Number* triangle) : solution(right) {
    Number* const v = solution.entries;
    auto row_of = [&](int p) { return triangle + p * (p + 1) / 2; };
    repeat(r, [&](int i) {  // the equations of a row go together, and so never wait
      Number LD[kSize][r];
      repeat((i + 1) * r, [&](int q) {
        const int k = q / r, l = q % r;
        Number entries[r], *const above = row_of(q);
        UNROLLED for (int j = 0; j < r; j++) entries[j] = coefficient(i, j, k, l);
        repeat(q, [&](int earlier) {
          UNROLLED for (int j = 0; j < r; j++) entries[j] -= LD[earlier][j] * above[earlier];
        });
        UNROLLED for (int j = 0; j < r; j++) LD[q][j] = entries[j];
        if (k == i) above[q] = 1 / LD[q][l], is_definite &= LD[q][l] > 0;
        UNROLLED for (int j = 0; j < r; j++) {
          const int p = i * r + j;
          if (p > q) row_of(p)[q] = entries[j] * above[q], v[p] -= row_of(p)[q] * v[q];
        }
      });
    });
    repeat(kSize, [&](int p) { v[p] *= row_of(p)[p]; });
    repeat(kSize, [&](int done) {
      const int p = kSize - 1 - done;
      repeat(p, [&](int q) { v[q] -= row_of(p)[q] * v[p]; });
    });
  }

 private:
  // A loop that is unrolled while the code stays small.
  template <class Body>
  static void repeat(int count, Body body) {
    if constexpr (r <= 4) {
      UNROLLED for (int i = 0; i < count; i++) body(i);
    } else {
      for (int i = 0; i < count; i++) body(i);
    }
  }
};

}  // namespace
}  // namespace lanes
