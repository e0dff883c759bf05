// Hints on inlining and unrolling. A step of the filter is fast only if it is compiled without function
// calls, and compilers do not inline that much code by themselves.
#pragma once

#if defined(__GNUC__)
#define MACROIR_INLINE [[gnu::always_inline]] inline
#define MACROIR_FLATTEN [[gnu::flatten]]
#define MACROIR_OUTLINE [[gnu::noinline]]
#define MACROIR_UNROLL _Pragma("GCC unroll 16")
#define MACROIR_UNROLL_SOME _Pragma("GCC unroll 8")
#define MACROIR_ROLLED _Pragma("GCC unroll 1")
#else
#if defined(_MSC_VER)
#define MACROIR_INLINE __forceinline
#define MACROIR_OUTLINE __declspec(noinline)
#else
#define MACROIR_INLINE inline
#define MACROIR_OUTLINE
#endif
#define MACROIR_FLATTEN
#define MACROIR_UNROLL
#define MACROIR_UNROLL_SOME
#define MACROIR_ROLLED
#endif
