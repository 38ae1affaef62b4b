#include "kernels/fortran.hpp"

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

}  // namespace psplit
