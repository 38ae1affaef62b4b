#pragma once

#include "operators/interfaces.hpp"

namespace psplit {

// A user's operator that can take Newton steps, if probes near the point (p, y) of its graph find
// it separable. Null for any other.
OperatorPtr with_differences(const OperatorPtr& f, In p, In y);

}  // namespace psplit
