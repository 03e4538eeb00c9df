// Each kernel's name, the arrays that it takes and gives, and the functions that do its work.

#pragma once

#include "kernels.h"
#include "tiny.h"
#include "vectors.h"
#include "wide.h"

namespace {

template <class T>
using Function = void (*)(const Layout<T>&, Row&);
using InLanes = void (*)(lanes::Group&);

template <class T, void (*Work)(const Pair<T>&, Row&)>
void at_point(const Layout<T>& layout, Row& row) {
  Work(Pair<T>(layout, layout.pool, row.point<T>()), row);
}

// Letters give each problem's part of an array. Capitals mark arguments that are changed in place.
//   p an ambient vector    t a tangent vector    f an r × r factor    w real r × r weights
//   h a history's vectors  o its overlaps        c its curvatures
//   v a plain vector       k a history of those  u one real number
//   x, y and z real matrices in the shapes of X, of Y and of a stored pair
//   l and m the learnt metric's left and right factors, or None
//   d a float64            i an int64            b a bool             s one float for all
//   a a bool, without which the problem is left out. The one result is a table, with 0 for those
// A digit is a float64 table with so many lines.
struct Kernel {
  const char *name, *arguments, *results;
  Function<float> in_float32;
  Function<double> in_float64;  // both null for one that works only in lanes
  InLanes tiny = nullptr, wide = nullptr;

  // Null where it takes one problem at a time.
  InLanes in_lanes(const Shape& shape) const {
    using namespace lanes;
    if (shape.parts == 2) return nullptr;
    if (shape.square()) return kSmallest <= shape.n && shape.n <= kLargest ? tiny : nullptr;
    if (!in_float64) return shape.r <= kMostDualRows ? wide : nullptr;
    return shape.r <= kMostWideRows && shape.half() <= kMostWideEntries ? wide : nullptr;
  }
};

#define FLAT(kernel) kernel<float>, kernel<double>
#define BOTH(kernel) at_point<float, kernel<float>>, at_point<double, kernel<double>>
#define IN_LANES(kind, fewest, most, name) \
  [](lanes::Group& all) { lanes::in_size<lanes::kind, fewest, most>(all, [](auto k) { k.name(); }); }
#define TINY(name) IN_LANES(Tiny, lanes::kSmallest, lanes::kLargest, name)
#define WIDE(name) IN_LANES(Wide, 1, lanes::kMostWideRows, name)
#define MAP(kind, method)                              \
  at_point<float, kind<float, &Pair<float>::method>>, \
      at_point<double, kind<double, &Pair<double>::method>>

const Kernel kKernels[] = {
    {"split", "z", "xy", FLAT(split), TINY(split)},
    {"join", "xy", "z", FLAT(join), TINY(join)},
    {"with_inverse", "x", "z", FLAT(with_inverse), TINY(with_inverse), WIDE(with_inverse)},
    {"residual", "z", "dd", FLAT(residual), TINY(residual), WIDE(residual)},
    {"pull", "pp", "t", MAP(map, pull), TINY(pull), WIDE(pull)},
    {"push", "pt", "p", MAP(map, push), TINY(push)},
    {"lift", "piffwlmt", "p", MAP(map_in_metric, lift)},
    {"retract", "pt", "p", MAP(map, retract)},
    {"largest", "p", "d", FLAT(largest), TINY(largest), WIDE(largest)},
    {"slope", "ptt", "d", FLAT(slope), TINY(slope)},
    {"speed", "pt", "d", BOTH(speed), TINY(speed), WIDE(speed)},
    {"gradient", "piffwlmt", "t", MAP(map_in_metric, gradient), TINY(gradient), WIDE(gradient)},
    {"ambient_gradient", "piffwlmp", "p", MAP(map_in_metric, ambient_gradient)},
    {"project", "piffwlmp", "t", MAP(map_in_metric, project)},
    {"factorise", "pFFWbs", "", BOTH(factorise), TINY(factorise), WIDE(factorise)},
    {"advance", "ptdbs", "tpd", BOTH(advance), TINY(advance)},
    {"swerve_and_advance", "piffwlmtdbs", "tptd", BOTH(swerve_and_advance), nullptr,
     WIDE(swerve_and_advance)},
    {"advance_alone", "ppdds", "ppd", FLAT(advance_alone)},
    {"ignored_gradient", "pd", "d", FLAT(ignored_gradient)},
    {"next_lead", "pppubss", "u", FLAT(next_lead)},
    {"examine", "pppttt", "tp8", BOTH(examine), TINY(examine), WIDE(examine)},
    {"compare", "pffwtttppp", "9", BOTH(compare), TINY(compare), WIDE(compare)},
    {"learn", "piffwLMtttpppdbss", "3", BOTH(learn)},
    {"secant", "piffwlmttppb", "pp2", BOTH(secant)},
    {"descend", "piffwlmHHOCppdipdbt", "t", BOTH(descend)},
    {"secants", "pppp", "4", FLAT(secants), TINY(secants), WIDE(secants)},
    {"newton_step", "pffwptddddbt", "t", BOTH(newton_step), TINY(newton_step), WIDE(newton_step)},
    {"target", "ppdd", "p", FLAT(target)},
    {"approach", "PFFWpbdddddass", "5", BOTH(approach), TINY(approach), WIDE(approach)},
    {"rescale", "PFFWpdddass", "3", nullptr, nullptr, TINY(rescale)},
    {"nearest", "Ppdddas", "3", nullptr, nullptr, nullptr,
     IN_LANES(Wide, 1, lanes::kMostDualRows, nearest)},
    {"before_step", "ppps", "pdd", BOTH(before_step)},
    {"after_step", "ppddsss", "p", BOTH(after_step)},
    {"flat_gradient", "vviv", "v", FLAT(flat_gradient)},
    {"flat_advance", "vvvdbs", "vvd", FLAT(flat_advance)},
    {"flat_examine", "vvvvvvv", "v6", FLAT(flat_examine)},
    {"flat_compare", "vvvvv", "6", FLAT(flat_compare)},
    {"first_loop", "vKKOCvvdi", "vc", FLAT(first_loop)},
    {"second_loop", "vkkoccd", "v", FLAT(second_loop)},
};

}  // namespace
