/* The C interface for compiled psplit operators.
 *
 * Wrap each function in a scipy.LowLevelCallable and pass it to psplit.Prox, Smooth, Monotone or
 * register. psplit tells the version by the function's signature: a later version will have other
 * signatures, and these will keep working.
 *
 * A function is called without the GIL, and may be called from several threads at once. Its input
 * and output do not overlap, and are valid only during the call. `parameters` holds the values of
 * a registered operator's parameters, one after another in their declared order. `user_data` is
 * the LowLevelCallable's. It returns 0, or any other code to fail the solve.
 */
#ifndef PSPLIT_OPERATOR_H
#define PSPLIT_OPERATOR_H

#include <stdint.h>

#define PSPLIT_INTERFACE_VERSION 1

#ifdef __cplusplus
extern "C" {
#endif

/* Writes the n entries of x = argmin rho f(x) + |x - t|^2 / 2. */
typedef int psplit_prox_v1(int64_t n, const double* t, double rho, double* x,
                           const double* parameters, void* user_data);

/* A gradient or monotone operator writes n entries to `out`; a value writes one. */
typedef int psplit_function_v1(int64_t n, const double* v, double* out, const double* parameters,
                               void* user_data);

#ifdef __cplusplus
}
#endif

#endif
