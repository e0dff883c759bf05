// A number that holds one value per vector lane, so that one pass filters several parameter sets.
#pragma once

#include <Eigen/Core>
#include <cstring>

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

  double get(int lane) const {
    double x;
    std::memcpy(&x, reinterpret_cast<const char*>(&packet) + lane * sizeof x, sizeof x);
    return x;
  }
  void set(int lane, double x) { std::memcpy(reinterpret_cast<char*>(&packet) + lane * sizeof x, &x, sizeof x); }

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

// Code that serves both double and Lanes branches through <, select and any.
struct LaneMask {
  Lanes bits;
};
inline LaneMask operator<(Lanes a, Lanes b) { return {Lanes::of(Eigen::internal::pcmp_lt(a.packet, b.packet))}; }

inline bool any(bool condition) { return condition; }
inline bool any(LaneMask condition) { return Eigen::internal::predux_any(condition.bits.packet); }

inline double select(bool condition, double yes, double no) { return condition ? yes : no; }
inline Lanes select(LaneMask condition, Lanes yes, Lanes no) {
  return Lanes::of(Eigen::internal::pselect(condition.bits.packet, yes.packet, no.packet));
}

}  // namespace macroir

template <>
struct Eigen::NumTraits<macroir::Lanes> : Eigen::NumTraits<double> {
  using Real = macroir::Lanes;
  using NonInteger = macroir::Lanes;
  using Nested = macroir::Lanes;
  using Literal = macroir::Lanes;
};
