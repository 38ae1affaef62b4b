# cython: language_level=3
"""The prox and the value of weight * |v|_1, behind psplit's C interface."""

from libc.math cimport fabs
from libc.stdint cimport int64_t
from psplit_operator cimport psplit_function_v1, psplit_prox_v1


cdef api int prox(
    int64_t n, const double* t, double rho, double* x, const double* parameters, void* user_data
) noexcept nogil:
    cdef double k = rho * parameters[0]
    cdef int64_t j
    if k < 0:
        return 1
    for j in range(n):
        x[j] = t[j] - min(max(t[j], -k), k)
    return 0


cdef api int value(
    int64_t n, const double* v, double* out, const double* parameters, void* user_data
) noexcept nogil:
    cdef double total = 0
    cdef int64_t j
    for j in range(n):
        total += fabs(v[j])
    out[0] = parameters[0] * total
    return 0


# These lines fail to compile if a signature is wrong.
cdef psplit_prox_v1* checked_prox = prox
cdef psplit_function_v1* checked_value = value
