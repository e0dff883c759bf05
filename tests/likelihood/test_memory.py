"""All likelihoods share one budget of scratch memory for each thread."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from macroir import Likelihood, Model, Protocol, simulate
from samples import changed

# Each case makes `model` and `cell`. One cell's workspace takes about 10 MB or more.
CASES = {
    "amplifier": """
model = Model.load("herg")
ramp = Protocol({"V": "mV"}, time="ms").hold(1, V=-80).ramp(100, V=40).sample(0.1)
cell = simulate(model, ramp.with_lowpass("2 kHz", 4), seed=1)
""",
    "tape": """
model = Model.load("p2x2_IX")
cell = simulate(model, Protocol({"ATP": "uM"}).hold(0, ATP=0).hold(0.1, ATP=100).sample(1e-4), seed=1)
""",
    "dwells": """
model = Model.load("cco")
protocol = Protocol({"agonist": "uM"}).hold(1500, agonist=10).sample(1500)
cell = simulate_channel(model, protocol, seed=1).dwells
""",
}

PEAKS = """
import re, warnings
from macroir import *
warnings.simplefilter("ignore", MacroirWarning)
{case}
likes = [Likelihood(model, cell) for _ in range(40)]
for some in likes[:15], likes[15:]:
    for like in some:
        like.value_and_grad(threads=1)
    print(re.findall(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[0])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_memory_does_not_grow_with_the_number_of_recordings(case):
    run = subprocess.run([sys.executable, "-c", PEAKS.format(case=case)], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    few, many = (int(kilobytes) / 1024 for kilobytes in run.stdout.split())
    assert many - few < 40


@pytest.mark.slow
def test_threads_may_use_free_and_delete_each_other_s_workspaces():
    model = changed("herg", parameters={"N": {"value": 20000, "local": True}})
    ramp = Protocol({"V": "mV"}, time="ms").hold(1, V=-80).ramp(150, V=40).sample(0.1)
    cell = simulate(model, ramp.with_lowpass("2 kHz", 4), seed=1)
    value, gradient = Likelihood(model, cell).value_and_grad()
    shared = Likelihood(model, [cell] * 12)

    def evaluate(task):
        return (Likelihood(model, cell) if task % 2 else shared).value_and_grad(threads=1)

    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(evaluate, range(8)))
    assert results[1::2] == [(value, gradient)] * 4
    assert results[::2] == [results[0]] * 4
    assert results[0][0] == pytest.approx(12 * value, rel=1e-14)
    assert results[0][1]["p1"] == pytest.approx(12 * gradient["p1"], rel=1e-14)


@pytest.mark.slow
def test_a_tape_passes_only_between_schemes_of_one_size():
    protocol = Protocol({"ATP": "uM"}).hold(0, ATP=0).hold(0.1, ATP=100).sample(1e-4)
    models = [Model.load(name) for name in ("p2x2_IX", "p2x2_IX", "p2x2_VIII", "p2x2_IV")]
    cells = [simulate(model, protocol, seed=seed) for seed, model in enumerate(models)]
    likes = [Likelihood(model, cell) for _ in range(12) for model, cell in zip(models, cells, strict=True)]
    results = [like.value_and_grad(threads=1) for like in likes]
    assert results == results[:4] * 12
