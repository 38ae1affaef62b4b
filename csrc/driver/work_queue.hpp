// Numbered tasks that go to whichever thread is free, and may still be arriving.
#pragma once

#include <functional>
#include <optional>

#include "kernels/types.hpp"

namespace psplit {

// Returns how many tasks there now are, or nothing if there will be no more.
using Extend = std::function<std::optional<Index>()>;

// Runs task(0) .. task(count - 1) on the team. Meanwhile the calling thread calls `extend`, if
// given, until that has no more. An exception or an interrupt ends every task promptly.
void share_out(Index count, const std::function<void(Index)>& task, const Extend& extend = {});

}  // namespace psplit
