"""One segment of one Markov chain: by the No-U-Turn sampler (NUTS) of nutpie, or by HMC with jumps.

NUTS enters a long curved tail rarely, and then stays there for hundreds of draws. A jump, which is a
Metropolis-Hastings step with an independent proposal from a mixture, enters or leaves it at once. nutpie's
chain cannot be moved between two draws, so jumps alternate with plain Hamiltonian Monte Carlo (HMC), with the
trajectory lengths that NUTS used.

References:
Hoffman and Gelman (2014), The No-U-Turn sampler, J. Mach. Learn. Res. 15, 1593.
Neal (2011), MCMC using Hamiltonian dynamics, in Handbook of Markov Chain Monte Carlo, 113.
Tierney (1994), Markov chains for exploring posterior distributions, Annals of Statistics 22, 1701.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from .._errors import optional
from .draws import Draws
from .folding import Folded, Frame, State, reflect
from .mixture import Mixture
from .target import Target
from .tasks import Stream, Task

_DIVERGENT = 1000.0  # A trajectory has diverged if its energy has grown by this much.
_JUMPS = 12  # This many are tried after each trajectory, and together they cost about as much as it does.
_TUNE = 50


@dataclass(frozen=True, eq=False)
class NutsSegment(Task[Draws]):
    """Makes `draws` draws from `start`, after `tune` steps that adapt the step size and the mass matrix."""

    stream: Stream
    frame: Frame
    start: np.ndarray
    tune: int
    draws: int
    target_accept: float

    stored_name = "run_chain"
    result_type = Draws

    def stored_key(self) -> tuple:
        place = self.frame.orders, self.start, self.frame.centre, self.frame.root
        return self.stream.key, *place, self.tune, self.draws, self.target_accept

    def run(self, target: Target) -> Draws:
        frame, folded, d = self.frame, Folded(target, self.frame.orders), len(self.start)
        check_cancelled = target.cancellation_check()
        errors: list[BaseException] = []

        def density(z: np.ndarray) -> tuple[float, np.ndarray]:
            # nutpie calls this on a thread of its own, and panics at an exception, so it is raised later.
            try:
                if not errors and np.isfinite(z).all():
                    check_cancelled()
                    state = frame.state_at(folded, z)
                    return state.value, state.gradient
            except BaseException as error:
                errors.append(error)
            return -math.inf, np.zeros(d)

        first = np.linalg.solve(frame.root, self.start - frame.centre)
        compiled = optional("nutpie.compiled_pyfunc", "bayes").from_pyfunc(
            d,
            lambda: density,
            lambda *_: lambda z: {"z": np.array(z)},
            [np.dtype(float)],
            [(d,)],
            ["z"],
            make_initial_point_fn=lambda _: first,
        )
        trace = optional("nutpie", "bayes").sample(
            compiled,
            draws=self.draws,
            tune=self.tune,
            chains=1,
            cores=1,
            seed=int(self.stream.generator().integers(2**31)),
            progress_bar=False,
            target_accept=self.target_accept,
            maxdepth=8,
        )
        if errors:
            raise errors[0]
        z, statistics = trace.posterior["z"].values[0], trace.sample_stats
        if len(z) < self.draws:
            raise KeyboardInterrupt  # nutpie catches Ctrl-C and returns the draws that it has so far.
        return Draws(
            points=frame.nearest_image(reflect(target, frame.centre + z @ frame.root.T)[0]),
            values=statistics["logp"].values[0],
            steps=statistics["n_steps"].values[0],
            energy=statistics["energy"].values[0],
            diverging=statistics["diverging"].values[0],
        )


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A proposal of HMC."""

    end: State
    steps: int
    initial_energy: float
    energy_error: float

    @property
    def diverged(self) -> bool:
        return not self.energy_error < _DIVERGENT

    @property
    def acceptance(self) -> float:
        """The probability with which the Metropolis rule accepts the end."""
        return 0.0 if self.diverged else math.exp(min(0.0, -self.energy_error))


def leapfrog(
    state_at: Callable[[np.ndarray], State],
    state: State,
    rng: np.random.Generator,
    *,
    step_size: float,
    steps: int,
) -> Trajectory:
    """Integrate from `state` with a new momentum and a unit mass matrix, stopping early at a divergence."""
    momentum = rng.standard_normal(len(state.position))
    energy = float(momentum @ momentum / 2 - state.value)
    taken, error = 0, 0.0
    while taken < steps and error < _DIVERGENT:
        momentum = momentum + step_size / 2 * state.gradient
        state = state_at(state.position + step_size * momentum)
        momentum = momentum + step_size / 2 * state.gradient
        taken, error = taken + 1, float(momentum @ momentum / 2 - state.value - energy)
    return Trajectory(state, taken, energy, error)


@dataclass(frozen=True, eq=False)
class JumpKernel:
    """The coordinates for HMC, the proposal for jumps, and numbers of leapfrog steps to choose among."""

    frame: Frame
    proposal: Mixture
    lengths: np.ndarray


@dataclass(frozen=True, eq=False)
class JumpDraws(Draws):
    """The draws of a segment, and the step size with which the next one continues."""

    step_size: float = field(metadata={"stored_as": "step"})


@dataclass(frozen=True, eq=False)
class JumpSegment(Task[JumpDraws]):
    """Makes `draws` draws from `start`. Without a `step_size`, it first tunes one."""

    stream: Stream
    kernel: JumpKernel
    start: np.ndarray
    step_size: float | None
    draws: int
    target_accept: float

    stored_name = "run_jumps"
    result_type = JumpDraws

    def stored_key(self) -> tuple:
        frame = self.kernel.frame
        place = frame.orders, self.start, frame.centre, frame.root
        moves = self.kernel.proposal.stored_key(), self.kernel.lengths, self.step_size
        return self.stream.key, *place, *moves, self.draws, self.target_accept

    def run(self, target: Target) -> JumpDraws:
        frame, proposal, rng = self.kernel.frame, self.kernel.proposal, self.stream.generator()
        folded = Folded(target, frame.orders)
        state_at = partial(frame.state_at, folded)
        tune, log_step = (_TUNE, math.log(0.6)) if self.step_size is None else (0, math.log(self.step_size))

        def allowed(points: np.ndarray) -> np.ndarray:
            return target.contains(points) & (frame.nearest_image(points) == points).all(axis=-1)

        # The proposals do not depend on the chain, so they can all be evaluated in one batch.
        offers = rng.permutation(proposal.draw((tune + self.draws) * _JUMPS, rng))
        log_weights = np.where(allowed(offers), folded.values(offers) - proposal.log_density(offers), -np.inf)
        log_weights = log_weights.reshape(-1, _JUMPS)
        offers = offers.reshape(*log_weights.shape, -1)

        state = state_at(frame.whitener @ (frame.nearest_image(self.start) - frame.centre))
        rows = []
        for index in range(tune + self.draws):
            steps = int(rng.integers(rng.choice(self.kernel.lengths))) + 1
            # The step size varies, so that some steps suit the places that are narrower than the bulk.
            step_size = math.exp(log_step) * 2 ** rng.uniform(-1.5, 0.3)
            path = leapfrog(state_at, state, rng, step_size=step_size, steps=steps)
            energy = path.initial_energy
            # A trajectory may cross a bound, where the density is reflected, but must end inside it.
            if rng.random() < path.acceptance and allowed(frame.centre + frame.root @ path.end.position):
                state, energy = path.end, energy + path.energy_error
            if index < tune:
                log_step += (path.acceptance - self.target_accept) / math.sqrt(index + 1)

            current = state.value - proposal.log_density(state.point[None])[0]
            if (accepted := _last_accepted(current, log_weights[index], rng)) is not None:
                landed = state_at(frame.whitener @ (offers[index, accepted] - frame.centre))
                state, energy = landed, energy + state.value - landed.value
            rows.append((state.point, state.value, path.steps, energy, path.diverged))
        points, values, lengths, energies, diverging = (
            np.array(column[tune:]) for column in zip(*rows, strict=True)
        )
        return JumpDraws(points, values, lengths, energies, diverging, step_size=math.exp(log_step))


def _last_accepted(current: float, log_weights: np.ndarray, rng: np.random.Generator) -> int | None:
    """The index of the proposal at which a series of jumps ends, or None if all are rejected.

    A jump is accepted with the ratio of its importance weight to that of the current point.
    """
    accepted = None
    for index, minus_log_uniform in enumerate(rng.standard_exponential(len(log_weights))):
        if log_weights[index] + minus_log_uniform > current:
            accepted, current = index, log_weights[index]
    return accepted
