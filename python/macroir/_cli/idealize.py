"""Find how many channels are open at each sample of a trace, and list the dwells."""

from argparse import ArgumentParser, Namespace

from .._data.named import format_time
from .._data.recording import Recording
from .._errors import InputError
from .._experiment.values import time_range
from .._files import protect, require_suffix
from .._printing import text_table
from . import options
from .flags import add, add_data_options, load_all
from .predict import load_source


def configure(parser: ArgumentParser) -> None:
    add(parser, "data FILE", "a recording of one or a few channels at one voltage")
    add(parser, "--out DWELLS.csv", "write the dwells as a table")
    add(parser, "--plot FILE.png", "draw the result over the trace, and the all-points histogram")
    add(parser, "--window START:END", "the times that --plot draws closely (default: two busy stretches)")
    group = parser.add_argument_group("finding the levels")
    add(group, "--channels", "the number of channels in the patch (default: found)", type=int)
    text = (
        "a threshold at half the amplitude, or a hidden Markov model (default: auto, the threshold for a "
        "clear trace whose openings seldom overlap)"
    )
    add(group, "--method", text, choices=("auto", "threshold", "hmm"), default="auto")
    add(group, "--model MODEL", "idealise with this fitted scheme, a model file or a fit.json")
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
        "the time over which the baseline is averaged, or inf for a constant one (default: at least "
        "200 times as long as the noise stays correlated)"
    )
    add(group, "--baseline-window TIME", text)
    text = "first apply a Gaussian filter with this cut-off, as in 2kHz (default: none)"
    add(group, "--gaussian CUTOFF", text)
    add_data_options(parser)


def run(arguments: Namespace) -> options.Output:
    from .._workflows.idealize import idealize  # Importing scipy is slow, so it waits until it is needed.

    if arguments.window and not arguments.plot:
        raise InputError("--window needs --plot")
    recording, *others = load_all(arguments)
    if others or not isinstance(recording, Recording):
        raise InputError(f"{arguments.data}: idealize takes one recording of a current")
    model = load_source(arguments.model)[1] if arguments.model else None
    for path in filter(None, (arguments.out, arguments.plot)):
        protect(path, [*recording._files, arguments.model])
    if arguments.out:
        require_suffix(arguments.out, "the table is text", ".csv", ".txt")
    settings = ("channels", "method", "amplitude", "baseline", "baseline_window", "gaussian")
    dwells = idealize(recording, model=model, **{name: getattr(arguments, name) for name in settings})
    if arguments.plot:
        from .._report import figures
        from .._report.idealized import idealized_figure

        window = time_range(arguments.window) if arguments.window else None
        figures.save(idealized_figure(dwells, recording, window), arguments.plot)
    if arguments.out:
        dwells.save(arguments.out)

    unit = recording.units.get("current", "")
    at_least, at_most = ("at least ", "at most ") if dwells.is_lower_bound else ("", "")
    rows = [
        ("method", dwells.method),
        ("channels", f"{at_least}{dwells.channels}"),
        ("NPo", f"{dwells.npo:.3g}"),
        ("open probability", f"{at_most}{dwells.open_probability:.3g}"),
        ("dwells", f"{dwells.observed:,}"),
        ("unusable", f"{dwells.unusable:,}"),
        ("baseline", f"{dwells.baseline:.3g} {unit}"),
        ("amplitude", f"{dwells.amplitude:.3g} {unit}"),
        ("noise", f"{dwells.noise:.3g} {unit}"),
        ("mains hum", f"{dwells.hum:.2g} {unit}" if dwells.hum else "none found"),
        ("rise time", format_time(dwells, float(f"{dwells.rise_time:.2g}"))),
        ("suggested resolution", format_time(dwells, dwells.suggested_resolution)),
    ]
    flag = f"--resolution {format_time(dwells, dwells.suggested_resolution).replace(' ', '')}"
    advice = (
        f"The level at {dwells.baseline:.3g} {unit} is taken as shut, because {dwells.shut_reason}."
        + " To overrule that, give --baseline." * (model is None)
    )
    written = f"Wrote {arguments.out}." if arguments.out else "--out writes the dwells."
    if dwells.method == "hmm":
        written += " For rates, fit the trace itself with `macroir channels`."
    elif arguments.out:
        written += f" Fit it with {flag}."
    result = {"out": arguments.out, "dwells": dwells.observed, "units": dict(recording.units)}
    names = ["method", "channels", "is_lower_bound", "npo", "open_probability", "unusable", "baseline"]
    names += ["shut_reason", "amplitude", "noise", "hum", "rise_time", "suggested_resolution"]
    return result | {
        name: getattr(dwells, name) for name in names
    }, f"{text_table(rows)}\n\n{advice}\n{written}"
