# The types of psplit_operator.h, which describes them, for Cython.
from libc.stdint cimport int64_t

cdef extern from "psplit_operator.h":
    enum: PSPLIT_INTERFACE_VERSION

    ctypedef int psplit_prox_v1(
        int64_t n, const double* t, double rho, double* x, const double* parameters, void* user_data
    ) noexcept nogil

    ctypedef int psplit_function_v1(
        int64_t n, const double* v, double* out, const double* parameters, void* user_data
    ) noexcept nogil
