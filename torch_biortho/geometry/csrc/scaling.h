// The d > 0 that minimises ½‖dx − φ‖² + ½‖z/d − ψ‖², for one row of each half.

#pragma once

#include "lanes.h"

namespace lanes {
namespace {

// They mostly cover over 95% of the way in log d. Newton's steps on the pair do the rest.
constexpr int kScalingSteps = 8;

struct Scaling {
  Number xx, x_phi, zz, z_psi, d = all(1);

  // The slope in log d is (down − up) / d², each a sum of positive terms. Their ratio falls no
  // faster than d⁻⁴, so its fourth root never overshoots the nearest minimum.
  void improve() {
    const Number square = d * d, of_X = x_phi * square * d, of_Z = z_psi * d, none{};
    const Number up = zz + larger(of_X, none) + larger(-of_Z, none);
    const Number down = xx * square * square + larger(-of_X, none) + larger(of_Z, none);
    d *= root(root(up / down));
  }
};

}  // namespace
}  // namespace lanes
