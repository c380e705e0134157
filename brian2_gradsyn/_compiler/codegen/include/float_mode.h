// The floating-point mode of the kernel.
#pragma once

#include <fenv.h>
#include <stdint.h>

namespace gs {

// Decaying traces become denormal, and arithmetic on those is many times slower. While this object
// lives, its thread takes them for 0, and no floating-point exception traps. Afterwards the thread has
// its earlier mode and flags back: branch-free code raises flags in vain, and NumPy would report them.
struct FlushDenormals {
  FlushDenormals() {
    feholdexcept(&saved);
#if defined(__x86_64__) || (defined(__i386__) && defined(__SSE2__))
    uint32_t mode;
    __asm__ volatile("stmxcsr %0" : "=m"(mode));
    mode |= 0x8040;  // Results (bit 15) and operands (bit 6).
    __asm__ volatile("ldmxcsr %0" : : "m"(mode) : "memory");
#elif defined(__aarch64__)
    uint64_t mode;
    __asm__ volatile("mrs %0, fpcr" : "=r"(mode));
    mode |= uint64_t(1) << 24;
    __asm__ volatile("msr fpcr, %0" : : "r"(mode) : "memory");
#endif
  }
  ~FlushDenormals() { fesetenv(&saved); }
  FlushDenormals(const FlushDenormals &) = delete;
  FlushDenormals &operator=(const FlushDenormals &) = delete;

 private:
  fenv_t saved;
};

}  // namespace gs
