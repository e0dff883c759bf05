// The log-likelihood of a single channel's dwells, as a function of the parameter vector, with or without a
// correction for missed events. Any number of threads may use one DwellLikelihood at once.
#pragma once

#include <cstdint>
#include <variant>
#include <vector>

#include "macroir/kinetics/scheme.hpp"
#include "macroir/runtime/failure.hpp"
#include "macroir/runtime/interrupt.hpp"
#include "macroir/runtime/pool.hpp"

namespace macroir {

// A record in which no event was missed. A kind of dwell is one class of states at one level of the stimuli.
struct IdealDwells {
  std::vector<int> kind_level;          // (kinds)
  std::vector<char> kind_states;        // (kinds, states): whether the class holds the state
  std::vector<int> kind;                // (dwells)
  std::vector<double> duration;         // (dwells)
  std::vector<std::int64_t> sweep_end;  // (sweeps): one past the sweep's last dwell
  bool starts_with_jump = false;        // from the equilibrium flux, and not from the initial occupancy
  bool ends_with_jump = false;          // out of the last class, and not with the end of the record
};

// A record in which every sojourn as long as the resolution was seen, and none shorter. Its apparent dwells
// come in groups. Each group has one level of the stimuli, and alternates from an opening to an opening.
struct ApparentDwells {
  std::vector<char> open;               // (states)
  std::vector<double> duration;         // (dwells)
  std::vector<std::int64_t> group_end;  // (groups): one past the group's last dwell
  std::vector<int> group_level;         // (groups)
  double resolution = 0;
  double chs_time = 0;  // the critical time of the CHS vectors, or 0 for the equilibrium vectors
  int terms = 12;       // the number of Legendre polynomials in dwells/apparent.hpp
};

struct DwellProblem {
  Scheme scheme;
  int levels = 1;
  std::vector<double> stimuli;  // (levels, scheme.program.stimuli)
  std::variant<IdealDwells, ApparentDwells> dwells;
};

// The distribution of the apparent dwells of one class, which has n states. The other class has m.
struct ApparentDensity {
  std::vector<double> entry;     // (n): the equilibrium probability of starting in each state
  std::vector<double> matrices;  // (times, n, m): the density of each length, and of the state after it
  double slowest = 0;            // the density falls as exp(slowest × time) in the end
};

class DwellEvaluator;

// `parameters` and `gradient` have parameters() entries. Where the likelihood cannot be computed, the batch
// function gives −∞ and the others throw Failure.
class DwellLikelihood {
 public:
  explicit DwellLikelihood(DwellProblem);
  ~DwellLikelihood();
  int parameters() const { return problem_.scheme.program.parameters; }
  std::int64_t dwells() const;

  // Unless it is null, `by_dwell` gets each dwell's term of the sum: (dwells).
  double value(const double* parameters, double* by_dwell, Interrupt&) const;

  // Without a resolution, the gradient leaves out the paths through a rate that is exactly zero.
  double value_and_gradient(const double* parameters, double* gradient, Interrupt&) const;

  // parameters: (rows, parameters); loglik: (rows); gradients: like parameters, or null for values alone.
  // A row that fails gets −∞ and a gradient of zeros. The result is the same on any number of threads.
  void batch(const double* parameters, std::int64_t rows, double* loglik, double* gradients, int threads,
             Interrupt&) const;

  // Only for ApparentDwells: the density of openings or of shuttings at one level, at each of these times.
  ApparentDensity density(const double* parameters, int level, bool open, const std::vector<double>& times,
                          Interrupt&) const;

 private:
  Pool<DwellEvaluator>::Loan evaluator() const;

  DwellProblem problem_;
  mutable Pool<DwellEvaluator> evaluators_{this};
};

}  // namespace macroir
