// A scalar type that holds one double in each lane of a SIMD register. The filter, compiled for this type,
// evaluates several parameter sets in one pass.
#pragma once

#include <Eigen/Core>
#include <cstring>

#include "macroir/simd/inlining.hpp"

namespace macroir {

struct Lanes {
  using Packet = Eigen::internal::packet_traits<double>::type;
  static constexpr int size = Eigen::internal::packet_traits<double>::size;
  Packet packet;

  Lanes() = default;
  Lanes(double x) : packet(Eigen::internal::pset1<Packet>(x)) {}
  static Lanes of(Packet p) {
    Lanes out;
    out.packet = p;
    return out;
  }

  static Lanes load(const double* from) { return of(Eigen::internal::ploadu<Packet>(from)); }
  void store(double* to) const { Eigen::internal::pstoreu(to, packet); }
  void add_to(double* to) const { (load(to) + *this).store(to); }
  double sum() const { return Eigen::internal::predux(packet); }

  double get(int lane) const {
    double x;
    std::memcpy(&x, reinterpret_cast<const char*>(&packet) + lane * sizeof x, sizeof x);
    return x;
  }
  void set(int lane, double x) {
    std::memcpy(reinterpret_cast<char*>(&packet) + lane * sizeof x, &x, sizeof x);
  }

  friend Lanes operator+(Lanes a, Lanes b) { return of(Eigen::internal::padd(a.packet, b.packet)); }
  friend Lanes operator-(Lanes a, Lanes b) { return of(Eigen::internal::psub(a.packet, b.packet)); }
  friend Lanes operator*(Lanes a, Lanes b) { return of(Eigen::internal::pmul(a.packet, b.packet)); }
  friend Lanes operator/(Lanes a, Lanes b) { return of(Eigen::internal::pdiv(a.packet, b.packet)); }
  friend Lanes operator-(Lanes a) { return of(Eigen::internal::pnegate(a.packet)); }
  Lanes& operator+=(Lanes b) { return *this = *this + b; }
  Lanes& operator-=(Lanes b) { return *this = *this - b; }
  Lanes& operator*=(Lanes b) { return *this = *this * b; }
  Lanes& operator/=(Lanes b) { return *this = *this / b; }
};

template <class Packet>
MACROIR_INLINE bool any_below(Packet a, Packet b) {
  return Eigen::internal::predux_any(Eigen::internal::pcmp_lt(a, b));
}

#ifdef EIGEN_VECTORIZE_AVX512
// Eigen's comparisons would go from a mask register to a vector and back.
MACROIR_INLINE bool any_below(__m512d a, __m512d b) { return _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ); }
#endif

// Lanes cannot branch separately, so code that serves both double and Lanes uses <, select and any.
struct Below {
  Lanes a, b;
};
MACROIR_INLINE Below operator<(Lanes a, Lanes b) { return {a, b}; }

MACROIR_INLINE bool any(bool condition) { return condition; }
MACROIR_INLINE bool any(const Below& c) { return any_below(c.a.packet, c.b.packet); }

MACROIR_INLINE double select(bool condition, double yes, double no) { return condition ? yes : no; }
MACROIR_INLINE Lanes select(const Below& c, Lanes yes, Lanes no) {
#ifdef EIGEN_VECTORIZE_AVX512
  return Lanes::of(
      _mm512_mask_blend_pd(_mm512_cmp_pd_mask(c.a.packet, c.b.packet, _CMP_LT_OQ), no.packet, yes.packet));
#else
  using namespace Eigen::internal;
  return Lanes::of(pselect(pcmp_lt(c.a.packet, c.b.packet), yes.packet, no.packet));
#endif
}

}  // namespace macroir

template <>
struct Eigen::NumTraits<macroir::Lanes> : Eigen::NumTraits<double> {
  using Real = macroir::Lanes;
  using NonInteger = macroir::Lanes;
  using Nested = macroir::Lanes;
  using Literal = macroir::Lanes;
};
