// Eight neighbouring elements of an array, at any alignment, as one value.
#pragma once

#include "vector_math.h"

namespace gs {

// Clang takes a reference to a bare vector for aligned, whatever its type says.
template <class R> struct __attribute__((packed, may_alias)) Packet {
  typedef R Values __attribute__((vector_size(8 * sizeof(R)), aligned(sizeof(R))));
  Values values;

  GS_INLINE operator Values() const { return values; }
  GS_INLINE void operator=(Values other) { values = other; }
  GS_INLINE void operator+=(Values other) { values += other; }
};

template <class R> GS_INLINE Packet<R> &packet_at(R *array, int64_t first) { return *(Packet<R> *)(array + first); }

template <class R> GS_INLINE typename Packet<R>::Values spread(R x) { return typename Packet<R>::Values{x, x, x, x, x, x, x, x}; }

template <class Values> GS_INLINE auto gather(Values x) {
  typedef __typeof__(+x[0]) R;
  typedef R Half __attribute__((vector_size(4 * sizeof(R))));
  const Half sum = Half{x[0], x[1], x[2], x[3]} + Half{x[4], x[5], x[6], x[7]};
  const Half pairs = sum + Half{sum[2], sum[3], sum[2], sum[3]};
  return pairs[0] + pairs[1];
}

template <class R, int N> GS_INLINE R total(R (&terms)[N]) {
  R sum = 0;
  if constexpr (N >= 8) {
    typename Packet<R>::Values parts[2] = {packet_at(terms, 0), {}};
    for (int k = 1; k < N / 8; k++) parts[k % 2] += packet_at(terms, 8 * k).values;
    sum = gather(parts[0] + parts[1]);
  }
  for (int k = N / 8 * 8; k < N; k++) sum += terms[k];
  return sum;
}

}  // namespace gs
