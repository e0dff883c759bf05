// Which of the core's instruction sets this processor and its operating system can run.
#pragma once

#include <string>
#include <vector>

#if defined(_WIN32) && defined(_M_X64) && !defined(_M_ARM64EC)
#define MACROIR_CPUID
#include <intrin.h>
#endif

namespace macroir {

// The names, fastest first. Each is that of a library, such as macroir::avx2.
#if defined(MACROIR_CPUID) && defined(__GNUC__)
[[gnu::target("xsave")]]
#endif
inline std::vector<std::string> supported_instruction_sets() {
  bool avx2 = false, avx512 = false;
#if defined(MACROIR_CPUID)
  const auto has = [](int leaf, int reg, unsigned bits) {
    int found[4];
    __cpuidex(found, leaf, 0);
    return (unsigned(found[reg]) & bits) == bits;
  };
  constexpr int ebx = 1, ecx = 2;
  // The system must also save the wide registers, which it says in XCR0 if it has OSXSAVE.
  constexpr unsigned fma_osxsave_avx = 1u << 12 | 1u << 27 | 1u << 28, f_dq_cd_bw_vl = 0xD0030000;
  const unsigned long long saved = has(1, ecx, fma_osxsave_avx) ? _xgetbv(0) : 0;
  avx2 = (saved & 0x6) == 0x6 && has(7, ebx, 1u << 5);
  avx512 = avx2 && (saved & 0xE0) == 0xE0 && has(7, ebx, f_dq_cd_bw_vl);
#elif defined(__x86_64__) && defined(__GNUC__)
  avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  avx512 = avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
           __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
#endif
  const std::vector<std::string> all{"avx512", "avx2", "baseline"};
  return {all.begin() + !avx512 + !avx2, all.end()};
}

}  // namespace macroir
