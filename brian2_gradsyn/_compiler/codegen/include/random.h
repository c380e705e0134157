// Random numbers without state. A draw depends only on where it is made, so the backward pass can
// make it again, and the number of threads changes nothing.
#pragma once

#include "vector_math.h"

namespace gs {
namespace detail {

// Number n of the SplitMix64 sequence that starts at `seed`.
GS_INLINE uint64_t splitmix(uint64_t seed, uint64_t n) {
  uint64_t x = seed + (n + 1) * 0x9e3779b97f4a7c15;
  x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9;
  x = (x ^ (x >> 27)) * 0x94d049bb133111eb;
  return x ^ (x >> 31);
}

}  // namespace detail

// Each counter picks the seed of the next one's sequence. A loop over elements pays for the last only.
GS_INLINE uint64_t bits(uint64_t key, int64_t stream, int64_t step, int64_t element) {
  using detail::splitmix;
  return splitmix(splitmix(splitmix(splitmix(key, 0), uint64_t(stream)), uint64_t(step)), uint64_t(element));
}

// Uniform on [0, 1). The float is the double, rounded down.
// Before AVX-512 only 32-bit integers convert in vectors, hence the detours here and in randn.
template <class R> GS_INLINE R rand(uint64_t bits) {
  if constexpr (detail::single<R>)
    return R(int32_t(bits >> 40)) * R(0x1p-24);
  else
    return detail::from_bits<R>((bits >> 12) | detail::to_bits(R(1))) - 1;
}

// Standard normal, by Box and Muller's transform. It ends at 6.66, which leaves out 3e-11 of the mass.
template <class R> GS_INLINE R randn(uint64_t bits) {
  const R uniform = (R(int32_t(bits >> 33)) + R(0.5)) * R(0x1p-31);
  const R angle = R(int32_t(uint32_t(bits))) * R(detail::PI * 0x1p-31);
  return sqrt(-2 * log(uniform)) * cos(angle);
}

namespace detail {

// Below this mean we search the cumulative distribution. The rejection methods hold from here on.
constexpr double LARGE_MEAN = 10;

// The first k whose cumulative probability exceeds u, given P(0) and ratio(k) = P(k)/P(k - 1).
template <class Ratio> inline int64_t search(double u, double probability, Ratio ratio) {
  int64_t k = 0;
  // Rounding can leave the total just short of u, so stop where the terms no longer count.
  while (u >= probability) {
    u -= probability;
    probability *= ratio(double(k + 1));
    if (probability < 1e-18) break;
    k++;
  }
  return k;
}

// The logarithm of the Poisson probability. Stirling's series is arranged so that huge means do not
// cancel, and lgamma would write to a global variable.
inline double log_poisson(double k, double mean) {
  if (k < 16) {
    double factorial = 1;
    for (int i = 2; i <= k; i++) factorial *= i;
    return k * log(mean) - mean - log(factorial);
  }
  const double series = polynomial(1 / (k * k), 1.0 / 12, -1.0 / 360, 1.0 / 1260, -1.0 / 1680) / k;
  return (k - mean) - k * log1p((k - mean) / mean) - log(2 * PI * k) / 2 - series;
}

// Hoermann's transformed rejection with squeeze (PTRS and BTRS): k = floor((2a/edge + b) u + centre)
// is nearly right already, and `scale` makes its density an upper bound.
struct Hat { double a, b, centre, scale, squeeze, largest; };

template <class LogProbability>
inline int64_t reject(uint64_t bits, Hat hat, LogProbability log_probability) {
  for (uint64_t n = 0;; n += 2) {
    const double u = rand<double>(splitmix(bits, n)) - 0.5, v = 1 - rand<double>(splitmix(bits, n + 1));
    const double edge = 0.5 - abs(u), k = floor((2 * hat.a / edge + hat.b) * u + hat.centre);
    if (k < 0 || k > hat.largest) continue;
    if (edge >= 0.07 && v <= hat.squeeze) return to_int(k);
    if (log(v * hat.scale / (hat.a / (edge * edge) + hat.b)) <= log_probability(k)) return to_int(k);
  }
}

inline int64_t poisson_beyond_zero(uint64_t bits, double lam) {
  if (lam < LARGE_MEAN) return search(rand<double>(bits), exp(-lam), [=](double k) { return lam / k; });
  if (lam >= 0x1p63) return to_int(lam);
  const double b = 0.931 + 2.53 * sqrt(lam);
  const Hat hat{-0.059 + 0.02483 * b, b, lam + 0.43, 1.1239 + 1.1328 / (b - 3.4), 0.9277 - 3.6224 / (b - 2),
                infinity<double>};
  return reject(bits, hat, [=](double k) { return log_poisson(k, lam); });
}

// For p <= 1/2.
inline int64_t binomial_beyond_zero(uint64_t bits, double n, double p) {
  const double mean = n * p, q = 1 - p;
  const auto ratio = [=](double k) { return (n + 1 - k) * p / (k * q); };
  if (mean < LARGE_MEAN) return search(rand<double>(bits), exp(n * log1p(-p)), ratio);
  // Up to a factor, successes and failures are two independent Poisson counts.
  const auto log_weight = [=](double k) { return log_poisson(k, mean) + log_poisson(n - k, n * q); };
  const double spread = sqrt(mean * q), b = 1.15 + 2.53 * spread, mode = floor((n + 1) * p);
  const Hat hat{-0.0873 + 0.0248 * b + 0.01 * p, b, mean + 0.5, (2.83 + 5.1 / b) * spread, 0.92 - 4.2 / b, n};
  return reject(bits, hat, [=](double k) { return log_weight(k) - log_weight(mode); });
}

// P(0) is at least 1 - mean, so most draws with a small mean end here. So do NaN and negative means.
GS_INLINE bool surely_zero(uint64_t bits, double mean) { return !(rand<double>(bits) >= 1 - mean); }

}  // namespace detail

// NaN or a negative mean gives 0.
GS_INLINE int64_t poisson(uint64_t bits, double lam) {
  return detail::surely_zero(bits, lam) ? 0 : detail::poisson_beyond_zero(bits, lam);
}

// NaN, a negative p or a negative n gives 0, and p > 1 gives n.
GS_INLINE int64_t binomial(uint64_t bits, int64_t n, double p) {
  if (n <= 0) return 0;
  const double rarer = p > 0.5 ? 1 - p : p;
  const int64_t k =
      detail::surely_zero(bits, double(n) * rarer) ? 0 : detail::binomial_beyond_zero(bits, double(n), rarer);
  return p > 0.5 ? n - k : k;
}

}  // namespace gs
