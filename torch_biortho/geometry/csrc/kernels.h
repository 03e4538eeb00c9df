// The kernels, each for one problem. _kernels.py says what they compute.

#pragma once

#include "history.h"
#include "newton.h"
#include "row.h"
#include "training.h"

namespace {

template <class T>
NOINLINE double inner(const T* a, const T* b, int count) {
  return dot(a, b, count);
}

template <class T>
double length(const T* a, int count) {
  return std::sqrt(inner(a, a, count));
}

template <class T>
bool is_finite(const T* a, int count) {
  auto is_sound = [](T entry) { return std::isfinite(entry); };
  return is_sound(inner(a, a, count)) || std::all_of(a, a + count, is_sound);
}

// The larger, or NaN if either is.
template <class T>
T larger(T a, T b) {
  return a > b || std::isnan(a) ? a : b;
}

// Σ |aᵢbᵢ|.
template <class T>
NOINLINE double entrywise(const T* a, const T* b, int count) {
  Vector<T> sums{};
  int i = 0;
  for (; i + kLanes<T> <= count; i += kLanes<T>) {
    const Vector<T> terms = get(a + i) * get(b + i);
    sums += terms < 0 ? -terms : terms;
  }
  T sum = sum_of_lanes<T>(sums);
  for (; i < count; i++) sum += std::abs(a[i] * b[i]);
  return sum;
}

template <class T, void (Pair<T>::*Map)(const T*, T*) const>
void map(const Pair<T>& x, Row& row) {
  const T* vector = row.take<T>();
  (x.*Map)(vector, row.take<T>());
}

template <class T, void (Pair<T>::*Map)(int, const Factors<T>&, const T*, T*) const>
void map_in_metric(const Pair<T>& x, Row& row) {
  const int metric = row.metric();
  const Factors<T> factors = row.all_factors<T>();
  const T* vector = row.take<T>();
  (x.*Map)(metric, factors, vector, row.take<T>());
}

template <class T>
void split(const Layout<T>& x, Row& row) {
  const T *point = row.point<T>(), *Z = point + x.half();
  std::copy_n(point, x.half(), row.take<T>());
  T* Y = row.take<T>();
  for (int j = 0; j < x.n; j++) {
    for (int i = 0; i < x.r; i++) *Y++ = Z[i * x.n + j];
  }
}

template <class T>
void join(const Layout<T>& x, Row& row) {
  const T* Y = row.take<T>();
  T* Z = std::copy_n(row.point<T>(), x.half(), row.take<T>());
  for (int i = 0; i < x.r; i++) {
    for (int j = 0; j < x.n; j++) *Z++ = Y[j * x.r + i];
  }
}

template <class T>
void with_inverse(const Layout<T>& x, Row& row) {
  T* Z = std::copy_n(row.point<T>(), x.half(), row.take<T>());
  if (!x.square()) return x.store(pseudo_inverse(x.load(row.point<T>(), x.n)), Z);
  const Matrix<T> Y = solve(x.copy_in(row.point<T>(), x.r, x.r), identity<T>(x.pool, x.r));
  x.store(transposed(Y), Z);
}

// The largest entry, or NaN if there is one.
template <class Entry>
double largest_of(int count, Entry entry) {
  double most = 0;
  for (int i = 0; i < count && !std::isnan(most); i++) most = std::max<double>(entry(i), most);
  return most;
}

template <class T>
void residual(const Layout<T>& x, Row& row) {
  const Matrix<T> X = x.load(row.point<T>(), x.n), Z = x.load(row.point<T>() + x.half(), x.n);
  const Matrix<T> E = shifted(product(X, transposed(Z)), -1);
  auto longest_row = [&](const Matrix<T>& A) {
    return largest_of(x.r, [&](int i) { return length(A[i], A.stride); });
  };
  *row.take<double>() = largest_of(E.size(), [&](int i) { return std::abs(E.data[i]); });
  *row.take<double>() = longest_row(X) * longest_row(Z);
}

template <class T>
void largest(const Layout<T>& x, Row& row) {
  const T* v = row.point<T>();
  *row.take<double>() = largest_of(x.ambient(), [&](int i) { return std::abs(v[i]); });
}

template <class T>
void slope(const Layout<T>& x, Row& row) {
  const T *e = row.take<T>(), *a = row.take<T>();
  *row.take<double>() = inner(e, a, x.tangent());
}

// Of an ambient vector, in the half where it is the larger share of the point.
template <class T>
double relative_length(const T* v, const T* point, int half) {
  const double of_X = length(v, half) / length(point, half);
  return larger(of_X, length(v + half, half) / length(point + half, half));
}

template <class T>
void speed(const Pair<T>& x, Row& row) {
  Matrix<T> pushed = x.scratch();
  x.push(row.take<T>(), pushed.data);
  *row.take<double>() = relative_length(pushed.data, row.point<T>(), x.half());
}

template <class T>
void factorise(const Pair<T>& x, Row& row) {
  const Factors<T> factors = row.factors<T>();
  if (*row.take<bool>()) x.factorise(factors, *row.take<double>());
}

// Fills `step`, and returns the share of t that the pole leaves.
template <class T>
double cut_short(const Pair<T>& x, const T* direction, double t, double limit, T* step) {
  scale<T>(step, t, direction, x.tangent());
  const double share = limit / x.pole(step, limit);
  if (share != 1) scale<T>(step, share, step, x.tangent());
  return share;
}

// Where `moved` is not finite the point stays, and the share is NaN.
template <class T>
double if_finite(const Layout<T>& x, const T* point, double share, T* moved) {
  if (is_finite(moved, x.ambient())) return share;
  std::copy_n(point, x.ambient(), moved);
  return std::numeric_limits<double>::quiet_NaN();
}

template <class T>
double land(const Pair<T>& x, const T* point, const T* step, double share, T* moved) {
  x.retract(step, moved);
  return if_finite(x, point, share, moved);
}

template <class T>
double stay(const Layout<T>& x, const T* point, T* step, T* moved) {
  std::fill_n(step, x.tangent(), T(0)), std::copy_n(point, x.ambient(), moved);
  return 1;
}

template <class T>
void advance(const Pair<T>& x, Row& row) {
  const T *point = row.point<T>(), *direction = row.take<T>();
  const double t = *row.take<double>();
  const bool active = *row.take<bool>();
  const double limit = *row.take<double>();
  T *step = row.take<T>(), *moved = row.take<T>();
  *row.take<double>() = active ? land(x, point, step, cut_short(x, direction, t, limit, step), moved)
                               : stay(x, point, step, moved);
}

template <class T>
void swerve_and_advance(const Pair<T>& x, Row& row) {
  const int metric = row.metric();
  const Factors<T> factors = row.all_factors<T>();
  const bool swerves = (metric == kEuclidean || factors.share != 0.5) && !x.square();
  const T *point = row.point<T>(), *direction = row.take<T>();
  const double t = *row.take<double>();
  const bool active = *row.take<bool>();
  const double limit = *row.take<double>();
  T *step = row.take<T>(), *moved = row.take<T>(), *heading = row.take<T>();
  double& share = *row.take<double>();
  std::copy_n(direction, x.tangent(), heading);
  if (!active) return void(share = stay(x, point, step, moved));
  share = cut_short(x, direction, t, limit, step);
  if (!swerves) return void(share = land(x, point, step, share, moved));
  Matrix<T> aside = x.scratch();
  x.swerve(metric, factors, step, aside.data);
  add<T>(heading, direction, 2 / (t * share), aside.data, x.tangent());
  add<T>(aside.data, step, 1, aside.data, x.tangent());
  share = land(x, point, aside.data, share, moved);
}

// `leader` is 1 for X and −1 for Y. Where it is 0, the point stays.
template <class T>
void advance_alone(const Layout<T>& x, Row& row) {
  const T *point = row.point<T>(), *direction = row.take<T>();
  const double t = *row.take<double>(), leader = *row.take<double>(), longest = *row.take<double>();
  T *step = row.take<T>(), *moved = row.take<T>();
  double& share = *row.take<double>();
  if (leader == 0) return void(share = stay(x, point, step, moved));
  const int half = x.half(), own = leader > 0 ? 0 : half;
  scale<T>(step, t, direction, 2 * half);
  share = longest / larger(length(step + own, half) / length(point + own, half), longest);
  if (share != 1) scale<T>(step, share, step, 2 * half);
  add<T>(moved + own, point + own, 1, step + own, half);
  x.store(pseudo_inverse(x.load(moved + own, x.n)), moved + half - own);
  share = if_finite(x, point, share, moved);
}

template <class T>
void ignored_gradient(const Layout<T>& x, Row& row) {
  const double leader = *row.take<double>();
  const T* ignored = row.point<T>() + (leader > 0 ? x.half() : 0);
  *row.take<double>() = leader == 0 ? 0 : length(ignored, x.half());
}

template <class T>
void next_lead(const Layout<T>& x, Row& row) {
  const T *point = row.point<T>(), *old_egrad = row.take<T>(), *egrad = row.take<T>();
  const T old = *row.take<T>();
  const bool wanted = *row.take<bool>();
  const double rate = *row.take<double>(), most = *row.take<double>();
  T& lead = *row.take<T>() = old;
  if (!wanted) return;
  const int half = x.half();
  Matrix<T> change = x.scratch();
  add<T>(change.data, egrad, -1, old_egrad, 2 * half);
  auto of_half = [&](int first) {
    return std::log(length(change.data + first, half) * length(point + first, half));
  };
  const double now = of_half(0) - of_half(half);
  lead += rate * ((std::isnan(now) ? 0 : std::clamp(now, -most, most)) - old);
}

template <class T>
void examine(const Pair<T>& x, Row& row) {
  const T *point = row.point<T>(), *egrad = row.take<T>(), *old_point = row.take<T>();
  const T *old_e = row.take<T>(), *direction = row.take<T>(), *heading = row.take<T>();
  T *e = row.take<T>(), *chord = row.take<T>();
  const int half = x.half(), tangent = x.tangent();
  x.pull(egrad, e);
  add<T>(chord, point, -1, old_point, 2 * half);
  const double of_X = length(point, half), of_Y = length(point + half, half);
  row.report({
      inner(old_e, direction, tangent),
      inner(e, heading, tangent),
      of_X,
      of_Y,
      std::max(length(chord, half) / of_X, length(chord + half, half) / of_Y),
      entrywise(point, egrad, 2 * half),
      x.square() ? length(e, tangent) : length(e, half) * of_X + length(e + half, half) * of_Y,
      x.square() ? x.distortion(chord) : 0,
  });
}

template <class T>
void compare(const Pair<T>& x, Row& row) {
  const Factors<T> factors = row.factors<T>();
  const T *s = row.take<T>(), *old_e = row.take<T>(), *e = row.take<T>(), *chord = row.take<T>();
  const T *old_egrad = row.take<T>(), *egrad = row.take<T>();
  const int tangent = x.tangent();
  Matrix<T> first = x.scratch(), second = x.scratch();
  T *y = first.data, *other = second.data;
  auto dual_norm = [&](int metric) {
    return x.gradient(metric, factors, y, other), inner(y, other, tangent);
  };
  add<T>(other, egrad, -1, old_egrad, x.ambient());
  x.pull(other, y);
  const double ambient_sy = inner(s, y, tangent), ambient_yy = dual_norm(kEuclidean);
  add<T>(y, e, -1, old_e, tangent);
  const double sy = inner(s, y, tangent);
  row.report({
      ambient_sy, inner(chord, chord, x.ambient()), ambient_yy,
      sy, x.invariant_norm(s), dual_norm(kInvariant),
      sy, inner(s, s, tangent), inner(y, y, tangent),
  });
}

template <class T>
void learn(const Pair<T>& x, Row& row) {
  const int metric = row.metric(), half = x.half(), tangent = x.tangent();
  const Factors<T> factors = row.all_factors<T>();
  const T *step = row.take<T>(), *old_e = row.take<T>(), *e = row.take<T>();
  const T *chord = row.take<T>(), *old_egrad = row.take<T>(), *egrad = row.take<T>();
  const double leader = *row.take<double>();
  const bool wanted = *row.take<bool>();
  const double rate = *row.take<double>(), pull = *row.take<double>();
  if (!wanted) return row.report({1, 1, 1});
  Matrix<T> first = x.scratch(), second = x.scratch();
  T *s = first.data, *y = second.data;
  if (!x.square()) {
    add<T>(s, e, -1, old_e, tangent), x.lift(metric, factors, s, y);
  } else if (leader != 0) {
    step = chord + (leader > 0 ? 0 : half), x.change_in_half(leader < 0, chord, old_egrad, egrad, y);
  } else {
    add<T>(y, e, -1, old_e, tangent);
  }
  for (int k = 0; k < x.matrices(); k++) {
    const Kronecker<T> learnt = x.learnt(factors, k);
    x.store(learnt.whitened_step(x.load(step + k * half, x.n)), s + k * half);
    x.store(learnt.whitened(x.load(y + k * half, x.n)), y + k * half);
  }
  const double sy = inner(s, y, tangent), ss = inner(s, s, tangent), yy = inner(y, y, tangent);
  row.report({sy, ss, yy});
  if (rate == 0) return;
  if (sy / ss / yy > 0) {
    scale<T>(s, 1 / std::sqrt(ss), s, tangent), scale<T>(y, 1 / std::sqrt(yy), y, tangent);
  } else {
    std::fill_n(s, tangent, T(0)), std::fill_n(y, tangent, T(0));
  }
  for (int k = 0; k < x.matrices(); k++) {
    x.learnt(factors, k).learn(x.load(s + k * half, x.n), x.load(y + k * half, x.n), rate, pull);
  }
}

template <class T>
void secant(const Pair<T>& x, Row& row) {
  const int metric = row.metric(), ambient = x.ambient();
  const Factors<T> factors = row.all_factors<T>();
  const T *e = row.take<T>(), *gradient = row.take<T>(), *old = row.take<T>(), *s = row.take<T>();
  const bool wanted = *row.take<bool>();
  T *covector = row.take<T>(), *y = row.take<T>();
  if (!wanted) std::copy_n(old, ambient, covector);
  else if (metric == kEuclidean) x.push(gradient, covector);
  else x.lift(metric, factors, e, covector);
  add<T>(y, covector, -1, old, ambient);
  Matrix<T> z = x.scratch();
  if (metric != kEuclidean) x.ambient_gradient(metric, factors, y, z.data);
  row.report({inner(s, y, ambient), inner(y, metric == kEuclidean ? y : z.data, ambient)});
}

template <class T>
void descend(const Pair<T>& x, Row& row) {
  const int metric = row.metric();
  const Factors<T> factors = row.all_factors<T>();
  History<T> history(row, x.ambient());
  const T *s = row.take<T>(), *y = row.take<T>();
  const T sy = *row.take<double>();
  const int64_t slot = *row.take<int64_t>();
  const T* covector = row.take<T>();
  const T gamma = *row.take<double>();
  const bool wanted = *row.take<bool>();
  const T* old = row.take<T>();
  T* direction = row.take<T>();
  if (!wanted) return void(std::copy_n(old, x.tangent(), direction));

  Matrix<T> first = x.scratch(), second = x.scratch();
  T *q = first.data, *r = metric == kEuclidean ? q : second.data, alpha[kMostRows];
  history.first_loop(s, y, sy, slot, covector, q, alpha);
  if (r != q) x.ambient_gradient(metric, factors, q, r);
  history.second_loop(r, alpha, gamma, q);
  x.project(metric, factors, q, direction);
}

template <class T>
void secants(const Layout<T>& x, Row& row) {
  const T *s = row.take<T>(), *old_egrad = row.take<T>(), *egrad = row.take<T>();
  const int half = x.half();
  Matrix<T> change = x.scratch();
  const T* y = change.data;
  add<T>(change.data, egrad, -1, old_egrad, 2 * half);
  auto of_half = [&](int first) {
    const T *u = s + first, *v = y + first;
    return Secant<double>(inner(u, u, half), inner(u, v, half), inner(v, v, half));
  };
  report_secants(row, of_half(0), of_half(half));
}

template <class T>
void newton_step(const Pair<T>& x, Row& row) {
  const Factors<T> factors = row.factors<T>();
  const T *egrad = row.take<T>(), *e = row.take<T>();
  const double a = *row.take<double>(), b = *row.take<double>();
  const double room = *row.take<double>(), left = *row.take<double>();
  const bool wanted = *row.take<bool>();
  const T* old = row.take<T>();
  T* step = row.take<T>();
  if (wanted) Newton<T>(x, a, b, room, left).step(factors, egrad, e, step);
  else std::copy_n(old, x.tangent(), step);
}

template <class T>
void target(const Layout<T>& x, Row& row) {
  const T *point = row.point<T>(), *egrad = row.take<T>();
  const double curvatures[2] = {*row.take<double>(), *row.take<double>()};
  T* out = row.take<T>();
  for (int k = 0, first = 0; k < 2; k++, first += x.half()) {
    add<T>(out + first, point + first, -1 / curvatures[k], egrad + first, x.half());
  }
}

template <class T>
void approach(const Pair<T>& x, Row& row) {
  const Factors<T> factors = row.factors<T>();
  const T *point = row.point<T>(), *target = row.take<T>();
  const bool stale = *row.take<bool>();
  const double a = *row.take<double>(), b = *row.take<double>();
  const double room = *row.take<double>(), left = *row.take<double>();
  const double ceiling = *row.take<double>(), limit = (row.take<bool>(), *row.take<double>());
  const double tolerance = *row.take<double>();
  const int half = x.half(), tangent = x.tangent();
  const Matrix<T> memory[] = {x.scratch(), x.scratch(), x.scratch(), x.scratch()};
  T *egrad = memory[0].data, *e = memory[1].data, *step = memory[2].data, *other = memory[3].data;
  auto squares_of = [&](const T* v) {
    return a * inner(v, v, half) + b * inner(v + half, v + half, half);
  };
  add<T>(egrad, point, -1, target, 2 * half);
  scale<T>(egrad, a, egrad, half), scale<T>(egrad + half, b, egrad + half, half);
  if (stale) x.factorise(factors, tolerance);
  x.pull(egrad, e);
  Newton<T>(x, a, b, room, left).step(factors, egrad, e, other);
  if (x.square()) {
    x.push(other, step);
    const double error = aside_share(relative_length(step, point, half), left);
    for (int i = 0; i < tangent; i++) other[i] += error * aside(i, x.r);
  }
  cut_short(x, other, 1, limit, step), x.push(step, other);
  const double slope = inner(e, step, tangent), used = squares_of(other);
  if (!x.square()) x.swerve(kEuclidean, factors, step, other), add<T>(step, step, 1, other, tangent);
  T *end = e, *chord = other;
  x.retract(step, end), add<T>(chord, end, -1, point, 2 * half);
  const double change = inner(egrad, chord, 2 * half) + squares_of(chord) / 2;
  const double share = relative_length(chord, point, half);
  row.report({change, slope, used, share, x.square() ? x.distortion(chord) : 0});
  if (change <= ceiling) std::copy_n(end, 2 * half, row.point_to_change<T>());
}

template <class T>
void before_step(const Pair<T>& x, Row& row) {
  const T *gradient = row.take<T>(), *whole = row.take<T>();
  double shares[2];
  const Training<T> training(x, *row.take<double>());
  training.tangent_gradient(gradient, whole, row.take<T>(), shares);
  *row.take<double>() = shares[0], *row.take<double>() = shares[1];
}

template <class T>
void after_step(const Pair<T>& x, Row& row) {
  const T* step = row.take<T>();
  const double shares[2] = {*row.take<double>(), *row.take<double>()};
  const Training<T> training(x, *row.take<double>());
  const double longest = *row.take<double>(), sole_lead = *row.take<double>();
  T* moved = row.take<T>();
  if (training.feasible(step, shares, longest, sole_lead, moved)) return;
  std::copy_n(row.point<T>(), x.ambient(), moved);
}

}  // namespace
