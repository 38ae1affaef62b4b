#include "kernels/fortran.hpp"

#include <algorithm>
#include <atomic>
#include <thread>

#include "kernels/fork.hpp"

namespace psplit {
namespace {

std::vector<Fortran*>& declared_routines() {
  static std::vector<Fortran*> routines;
  return routines;
}

}  // namespace

Fortran::Fortran(const char* name) : name_(name) { declared_routines().push_back(this); }

void Fortran::bind_all(const std::function<void*(const char*)>& find, bool wide) {
  wide_ = wide;
  for (Fortran* each : declared_routines()) each->routine_ = find(each->name_);
}

namespace {

constexpr std::chrono::microseconds kAdmissionWait{50};
constexpr int kClosingWaits = 100'000;

std::atomic<int> callers = 0, most_callers = INT32_MAX;
[[maybe_unused]] const int callers_after_fork = on_fork(nullptr, [] { callers = 0; });

}  // namespace

void Fortran::bound_callers(int most) { most_callers = std::clamp(most, 1, most_callers.load()); }

void Fortran::close() {
  most_callers = 0;
  for (int k = 0; k < kClosingWaits && callers > 0; ++k)
    std::this_thread::sleep_for(kAdmissionWait);
}

Fortran::Admission::Admission() {
  while (++callers > most_callers) {
    --callers;
    do {
      std::this_thread::sleep_for(kAdmissionWait);
    } while (callers >= most_callers);
  }
}

Fortran::Admission::~Admission() { --callers; }

}  // namespace psplit
