// Ways through an array: to the few flags that are set among many, and strip by strip.
#pragma once

#include "vector_math.h"

namespace gs {

// One bit for each of 16 flags.
template <class R> GS_INLINE uint64_t flag_bits(const R *flags) {
  uint64_t bits = 0;
#if defined(__AVX__)
  typedef R Vector __attribute__((vector_size(32), may_alias));
  constexpr int width = 32 / sizeof(R);
  for (int k = 0; k < 16; k += width) {
    const auto set = *(const Vector *)(flags + k) > Vector{};
    if constexpr (sizeof(R) == 4) bits |= uint64_t(__builtin_ia32_movmskps256((Vector)set)) << k;
    else bits |= uint64_t(__builtin_ia32_movmskpd256((Vector)set)) << k;
  }
#else
  R any = 0;
#pragma omp simd reduction(+ : any)
  for (int k = 0; k < 16; k++) any += flags[k];
  if (any != 0)
    for (int k = 0; k < 16; k++) bits |= uint64_t(flags[k] > 0) << k;
#endif
  return bits;
}

// Flags with a stride of 1 are aligned, and padded to a multiple of 16 with values that mean nothing.
template <int N, int STRIDE, class R, class Action> GS_INLINE void for_each_set(const R *flags, Action action) {
  if constexpr (N <= 4 || STRIDE > 1) {
    for (int k = 0; k < N; k++)
      if (flags[k * STRIDE] > 0) action(k);
  } else {
    for (int first = 0; first < N; first += 64) {
      uint64_t bits = 0;
      for (int k = 0; k < 64 && first + k < N; k += 16) bits |= flag_bits(flags + first + k) << k;
      if (N - first < 64) bits &= (uint64_t(1) << (N - first)) - 1;
      for (; bits; bits &= bits - 1) action(first + __builtin_ctzll(bits));
    }
  }
}

// The elements in a strip, when `left` remain. A compiler that sees a multiple of the vector's length adds no scalar loop.
template <int STRIP, int MULTIPLE> GS_INLINE int strip_width(int left) { return (left < STRIP ? left : STRIP) & -MULTIPLE; }

}  // namespace gs
