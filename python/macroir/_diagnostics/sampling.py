"""Checks of whether importance sampling, nested sampling and Markov chains have converged."""

from collections.abc import Iterator

from .._algorithms.annealing import Annealed
from .._algorithms.draws import ESS_LIMIT, RHAT_LIMIT
from .._algorithms.importance import WeightedSample
from .._algorithms.integral import Integral
from .._algorithms.mcmc import PosteriorSample
from .._algorithms.nested import NestedEstimate
from .._errors import Notice


def integration_warnings(integral: Integral) -> Iterator[Notice]:
    """The reasons why an evidence cannot be trusted, if there are any."""
    sample = integral.sample
    if not sample.reliable:
        reason = (
            f"its replicates leave an error of {sample.error:.2f}, it has moved by {sample.drift:+.2f} in "
            f"the second half of the run, and {sample.effective_draws:.0f} draws lie among the particles"
            if isinstance(sample, Annealed)
            else f"the draws are worth {sample.effective_draws:.0f} independent ones, and the tail of their "
            f"weights has Pareto k = {sample.pareto_k:.2f}"
        )
        yield Notice(
            "unreliable-evidence",
            f"The evidence is not reliable, and probably too low: {reason}. Try more draws and another "
            "seed, or narrow the priors of undetermined parameters.",
        )
    if not integral.approximation_holds:
        yield Notice(
            "unreliable-evidence",
            "The evidence is not reliable: the draws were made for a cheaper likelihood, which proved to "
            "differ too much from this one. Try another seed.",
        )
    if not integral.chains_agree:
        yield Notice(
            "unreliable-evidence",
            "The evidence is not reliable: much of it lies in modes that only one chain of the search "
            "found, so others were probably missed. Raise the effort.",
        )


def nested_warnings(estimate: NestedEstimate) -> Iterator[Notice]:
    """A warning if the runs of nested sampling differ by more than their errors."""
    if not estimate.runs_agree:
        yield Notice(
            "unreliable-evidence",
            "The independent nested runs disagree, so some probably missed a mode. Use more live points.",
        )


def share_warnings(posterior: PosteriorSample, weighted: WeightedSample) -> Iterator[Notice]:
    """A warning if the shares of the modes rest on a poor importance sample."""
    if not posterior.exact_shares and not (weighted.error <= 0.1 and weighted.reliable):
        yield Notice(
            "rough-mode-weights",
            "The weights of the modes are rough, because importance sampling went poorly. Compare another "
            "seed.",
        )


def chain_warnings(posterior: PosteriorSample, names: list[str]) -> Iterator[Notice]:
    """The warnings about R-hat, the effective sample size and divergences."""
    rhat, ess = posterior.convergence.rhat, posterior.convergence.ess
    if not rhat.max() < RHAT_LIMIT:
        yield Notice(
            "chains-disagree",
            f"The chains disagree (R-hat is {rhat.max():.3f} for {names[rhat.argmax()]}; "
            f"it should be under {RHAT_LIMIT}), so the intervals may be wrong. Take more draws.",
        )
    if not ess.min() > ESS_LIMIT:
        yield Notice(
            "few-effective-draws",
            f"The draws of {names[ess.argmin()]} are worth only {ess.min():.0f} independent ones; "
            f"over {ESS_LIMIT} are wanted for the ends of an interval. Take more draws.",
        )
    diverged = f"{posterior.divergences:,} of {posterior.transitions:,} steps diverged"
    if posterior.divergences and all(posterior.jumped):
        yield Notice(
            "divergences",
            f"{diverged}, so the posterior has narrow parts that only the jumps can cross. "
            "Compare another seed before quoting its far tails.",
        )
    elif posterior.divergences:
        yield Notice(
            "divergences",
            f"{diverged}, so the sampler may be avoiding a narrow part of the posterior. If that is more "
            "than a few, raise target_accept to 0.95, or narrow the priors of undetermined parameters.",
        )
