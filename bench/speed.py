"""Times macroir beside JAX and a NumPy loop on one core, after checking that all three agree."""

import argparse
import os

import numpy as np

import macroir
import rivals
import timing
from macroir._likelihood.likelihood import compiled
from timing import row, spell


def compare(name: str, model: macroir.Model, data: macroir.Recording, rounds: int) -> None:
    """Check that the three implementations agree on one problem, and print a row of their times."""
    like = macroir.Likelihood(model, data)
    jax_value, jax_gradient = rivals.jax_value_and_gradient(model, data)
    value, gradient = like.value_and_grad()
    x = model._vector()[compiled(like).slots.free]
    # The gradients are compared by the logarithm of each parameter, which puts them on one scale.
    ours, theirs = x * list(gradient.values()), x * np.asarray(jax_gradient()[1])[compiled(like).slots.free]
    np.testing.assert_allclose(jax_value(), value, rtol=1e-8)
    np.testing.assert_allclose(theirs, ours, rtol=0, atol=1e-5 * np.abs(ours).max())
    loop = "-"
    if data.intervals <= 100_000:
        numpy_value, found = rivals.numpy_value(model, data), []
        (seconds,) = timing.timed([lambda: found.append(numpy_value())], 1)
        np.testing.assert_allclose(found, value, rtol=1e-8)
        loop = spell(seconds)
    own, own_gradient, jax, jax_both = timing.timed(
        [like, like.value_and_grad, jax_value, jax_gradient], rounds, pause=0.3
    )
    ratios = f"{jax / own:.1f}×", f"{jax_both / own_gradient:.1f}×", f"{own_gradient / own:.1f}"
    row(name, spell(own), spell(own_gradient), spell(jax), spell(jax_both), loop, *ratios)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="time only the first three problems")
    arguments = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    print(timing.machine(), "; real records" if timing.SHARED.exists() else "; simulated records", sep="")
    timing.table(
        "work",
        "value",
        "with gradient",
        "JAX value",
        "JAX with gradient",
        "NumPy value",
        "over JAX",
        "with gradient",
        "gradient in values",
    )
    small, p2x2 = macroir.Model.load("p2x2_I"), timing.p2x2_record()
    compare("P2X2 record, scheme I (K = 6)", small, p2x2, rounds=9)
    compare("P2X2 record, scheme IX (K = 25)", macroir.Model.load("p2x2_IX"), p2x2, rounds=9)
    compare("10⁵ even intervals, scheme I", small, timing.two_levels(small, 10**5), rounds=5)
    if arguments.quick:
        return
    compare("hERG sine wave (K = 4)", macroir.Model.load("herg"), timing.herg_record(), rounds=3)
    for label, count in (("10³", 10**3), ("10⁴", 10**4), ("10⁶", 10**6)):
        compare(
            f"{label} even intervals, scheme I",
            small,
            timing.two_levels(small, count),
            rounds=1 if count > 10**5 else 3,
        )
    for states in (2, 4, 8, 16, 32, 64, 128):
        model = timing.chain(states)
        compare(f"10³ even intervals, K = {states}", model, timing.two_levels(model, 1000), rounds=3)


if __name__ == "__main__":
    main()
