// Compiles the filter once for each small number of states.
#include "macroir/filter/sweeps.hpp"
#include "macroir/observation/channel_moments.hpp"
#include "macroir/observation/lanes.hpp"

namespace macroir {

Makers fixed_makers(int states) {
  return with_fixed_size(states, [](auto K) {
    using Single = PlainAverage<Shape<K()>>;
    return with_lanes<Single, PlainStep<Shape<K(), Lanes>>>(make<Evaluator, Sweeps<Single>>);
  });
}

template <int K>
std::unique_ptr<ChannelMoments> make_fixed_integral_moments(const Plan& plan, Kinetics& kinetics,
                                                            Moments moments) {
  return std::make_unique<IntegralMoments<Shape<K>>>(plan, kinetics, moments);
}

#define MACROIR_INSTANTIATE(K) \
  template std::unique_ptr<ChannelMoments> make_fixed_integral_moments<K>(const Plan&, Kinetics&, Moments)

MACROIR_INSTANTIATE(2);
MACROIR_INSTANTIATE(3);
MACROIR_INSTANTIATE(4);
MACROIR_INSTANTIATE(5);
MACROIR_INSTANTIATE(6);
MACROIR_INSTANTIATE(7);
MACROIR_INSTANTIATE(8);
static_assert(largest_fixed_size == 8);

}  // namespace macroir
