// The methods that the scheduler chooses among.
#pragma once

#include "driver/scheduler.hpp"

namespace psplit {

// The method that the settings name or, for "auto", a scheduler over the whole table.
MethodPtr make_method(const Problem& problem, const Start& start, Context& context,
                      Scheduler::Best best = {});

}  // namespace psplit
