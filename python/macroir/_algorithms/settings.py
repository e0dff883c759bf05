"""The tuning choices of the search and of the evidence.

A setting decides which tasks are run, and reaches a task only through its key. So a checkpoint is valid under
any settings. The numbers inside a task are fixed by its `stored_name`, and stand beside it.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """Depths are in log units below the best mode, and errors are standard errors of the log evidence."""

    # The most arithmetic of each step at the default effort, in the units of `Hints.cost`; together they take
    # some minutes. A limit on the time itself would make the result depend on the machine.
    search_budget: float = 4e10
    nearby_budget: float = 6e10
    adaptation_budget: float = 1e10
    annealing_budget: float = 1.5e10

    new_mode_depth: float = 4  # A new mode above this suggests others, so it prolongs the search nearby.
    wear: float = 1.5  # Each search from a mode lowers its rank by this, so that lesser ones get their turn.
    close_depth: float = 5  # A lower mode would need 150 times the best one's volume to hold as much mass.
    mode_depth: float = 12  # A few modes are polished down to here, in case they are that much wider.
    swap_depth: float = 15  # A swapped point has not climbed yet, so it may start lower still.
    tail_depth: float = 9  # A tail that is lower has a density of about 1e-4 of the best mode's.
    tail_modes: int = 4  # Only the best have their tails followed, which costs two profiles a coordinate.
    tail_components: int = 48  # Every draw's density costs a product with each component's matrix.
    components: int = 24  # Those of the bulk are also refitted in every stage, so they are fewer.

    stages: int = 12  # The adaptation ends here, even if the proposal is still improving.
    pooled_stages: int = 8  # More stages steady the fit, but each adds its density to every draw's cost.
    least_efficiency: float = 0.1  # If the draws are worth a smaller fraction, more would help too slowly.
    sampling_error: float = 0.02  # This is far below any difference that matters between two schemes.
    approximation_sd: float = 0.5  # Reweighting over a difference this wide keeps 78% of the draws' worth.
    correction_error: float = 0.005  # This adds next to nothing to `sampling_error`.

    least_to_anneal: int = 25_000  # With fewer draws, too few would lie among the particles.
    replicates: int = 8  # Their scatter gives the annealing's error to within about a quarter.
    annealing_stages: int = 8  # The least: half let the particles settle, and a quarter show the drift.
    annealing_error: float = 0.05  # Particles cost far more than draws, so less is asked of them.
    acceptance: float = 0.7  # The step size of HMC is tuned to this, which is near its optimum.


DEFAULTS = Settings()
