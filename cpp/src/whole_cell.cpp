// Compiles the filter behind a series resistance.
#include "macroir/observation/whole_cell.hpp"

#include "macroir/filter/sweeps.hpp"

namespace macroir {

Makers whole_cell_makers() { return {make<Evaluator, Sweeps<WholeCell>>}; }

}  // namespace macroir
