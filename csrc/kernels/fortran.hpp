// Calls into SciPy's BLAS and LAPACK, whose routines are looked up at import.
#pragma once

#include <bit>
#include <cstring>
#include <functional>

#include "kernels/isa.hpp"
#include "kernels/types.hpp"

namespace psplit {

// On a little-endian machine a pointer to a 64-bit integer also points to the same 32-bit one,
// so one set of calls serves both builds of SciPy.
static_assert(std::endian::native == std::endian::little);

// Declare one at namespace scope, so that it exists before bind_all() runs.
class Fortran {
 public:
  explicit Fortran(const char* name);

  // find(name) returns a routine; `wide` says that its integers have 64 bits.
  static void bind_all(const std::function<void*(const char*)>& find, bool wide);

  // OpenBLAS has buffers for only as many callers at once as it was built for. Others then wait.
  static void bound_callers(int most);
  // For exit, when BLAS frees its buffers: lets those inside leave, and no more in.
  static void close();

  // Entry k of an array of integers that a routine has written.
  static Index integer(const Index* array, Index k) {
    if (wide_) return array[k];
    std::int32_t narrow;
    std::memcpy(&narrow, reinterpret_cast<const char*>(array) + k * sizeof narrow, sizeof narrow);
    return narrow;
  }

  // Fortran takes every argument by address.
  template <class... Args>
  void operator()(Args... args) const {
    const Admission admission;
    [[maybe_unused]] const WithoutSubnormals fast;
    reinterpret_cast<void (*)(decltype(address(args))...)>(routine_)(address(args)...);
  }

 private:
  struct Admission {
    Admission();
    ~Admission();
  };

  template <class T>
  static void* address(T& value) {
    if constexpr (std::is_pointer_v<T>) {
      return const_cast<void*>(static_cast<const void*>(value));
    } else {
      static_assert(!std::is_same_v<T, int>, "integers are passed as Index");
      if constexpr (std::is_same_v<T, Index>) {
        require(wide_ || value <= INT32_MAX, "a matrix is too large for SciPy's LAPACK");
      }
      return &value;
    }
  }

  static inline bool wide_ = false;
  const char* name_;
  void* routine_ = nullptr;
};

}  // namespace psplit
