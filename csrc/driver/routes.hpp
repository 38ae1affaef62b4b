// The methods that the scheduler chooses among.
#pragma once

#include "driver/scheduler.hpp"

namespace psplit {

// The method that the settings name or, for "auto", a scheduler over the whole table.
MethodPtr make_method(const Problem& problem, const Start& start, Context& context,
                      Scheduler::Best best = {});

// Whether Newton steps on a few multipliers are the cheapest method. They merge separable terms by
// themselves and hardly feel an idle row, so rewriting the problem would cost more than it saves.
bool is_quick_as_given(const Task& task);

}  // namespace psplit
