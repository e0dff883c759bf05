"""Turn the trace of a single channel into a list of its open and shut times."""

from argparse import ArgumentParser, Namespace

from .._data.named import format_time
from .._data.recording import Recording
from .._errors import InputError
from .._experiment.values import time_range
from .._files import protect, require_suffix
from .._printing import text_table
from . import options
from .flags import add, add_data_options, load_all


def configure(parser: ArgumentParser) -> None:
    add(parser, "data FILE", "a recording of one channel at one voltage")
    add(parser, "--out DWELLS.csv", "write the dwells as a table")
    add(parser, "--plot FILE.png", "draw the result over the trace")
    add(parser, "--window START:END", "the times that --plot draws closely (default: two busy stretches)")
    group = parser.add_argument_group("finding the levels")
    text = (
        "the open current less the shut current, with its sign, as in --amplitude=-2pA. A bare number "
        "is in the file's unit (default: found)"
    )
    add(group, "--amplitude CURRENT", text)
    text = (
        "roughly the shut current at the start, to say which level is shut (default: judged from the trace)"
    )
    add(group, "--baseline CURRENT", text)
    text = (
        "the time over which the baseline is averaged, or inf for a constant one (default: 200 times "
        "as long as the noise stays correlated)"
    )
    add(group, "--baseline-window TIME", text)
    text = "first apply a Gaussian filter with this cut-off, as in 2kHz (default: none)"
    add(group, "--gaussian CUTOFF", text)
    add_data_options(parser)


def run(arguments: Namespace) -> options.Output:
    from .._data.idealize.idealize import idealize  # Importing scipy is slow, so it waits until it is needed.

    if arguments.window and not arguments.plot:
        raise InputError("--window needs --plot")
    recording, *others = load_all(arguments)
    if others or not isinstance(recording, Recording):
        raise InputError(f"{arguments.data}: idealize takes one recording of a current")
    for path in filter(None, (arguments.out, arguments.plot)):
        protect(path, recording._files)
    if arguments.out:
        require_suffix(arguments.out, "the table is text", ".csv", ".txt")
    settings = ("amplitude", "baseline", "baseline_window", "gaussian")
    dwells = idealize(recording, **{name: getattr(arguments, name) for name in settings})
    if arguments.plot:
        from .._report import figures
        from .._report.idealized import idealized_figure

        window = time_range(arguments.window) if arguments.window else None
        figures.save(idealized_figure(dwells, recording, window), arguments.plot)
    if arguments.out:
        dwells.save(arguments.out)

    unit = recording.units.get("current", "")
    rows = [
        ("dwells", f"{dwells.observed:,}"),
        ("unusable", f"{dwells.unusable:,}"),
        ("baseline", f"{dwells.baseline:.3g} {unit}"),
        ("amplitude", f"{dwells.amplitude:.3g} {unit}"),
        ("noise", f"{dwells.noise:.3g} {unit}"),
        ("rise time", format_time(dwells, float(f"{dwells.rise_time:.2g}"))),
        ("suggested resolution", format_time(dwells, dwells.suggested_resolution)),
    ]
    flag = f"--resolution {format_time(dwells, dwells.suggested_resolution).replace(' ', '')}"
    advice = f"Wrote {arguments.out}. Fit it with {flag}." if arguments.out else "--out writes the dwells."
    found = ("unusable", "baseline", "amplitude", "noise", "rise_time", "suggested_resolution")
    result = {"out": arguments.out, "dwells": dwells.observed, "units": dict(recording.units)}
    return result | {name: getattr(dwells, name) for name in found}, f"{text_table(rows)}\n\n{advice}"
