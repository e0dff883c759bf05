// Compiles the filter once for each small number of states.
#include "macroir/filter/sweeps.hpp"
#include "macroir/observation/channel_moments.hpp"
#include "macroir/observation/plain_average.hpp"

namespace macroir {

template <int K>
std::unique_ptr<Evaluator> make_fixed_evaluator(const Problem& problem) {
  return std::make_unique<Sweeps<PlainAverage<Shape<K>>>>(problem);
}

template <int K>
std::unique_ptr<ChannelMoments> make_fixed_integral_moments(int slots, Kinetics& kinetics, Moments moments) {
  return std::make_unique<IntegralMoments<Shape<K>>>(slots, kinetics, moments);
}

#define MACROIR_INSTANTIATE(K)                                                                      \
  template std::unique_ptr<ChannelMoments> make_fixed_integral_moments<K>(int, Kinetics&, Moments); \
  template std::unique_ptr<Evaluator> make_fixed_evaluator<K>(const Problem&)

MACROIR_INSTANTIATE(2);
MACROIR_INSTANTIATE(3);
MACROIR_INSTANTIATE(4);
MACROIR_INSTANTIATE(5);
MACROIR_INSTANTIATE(6);
MACROIR_INSTANTIATE(7);
MACROIR_INSTANTIATE(8);
static_assert(largest_fixed_size == 8);

}  // namespace macroir
