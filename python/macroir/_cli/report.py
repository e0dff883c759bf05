"""Write the report of a stored fit, posterior, evidence or comparison."""

from argparse import ArgumentParser, Namespace

from .._errors import within
from .._files import note_inputs
from .flags import add, add_data_options, load_all
from .options import Output, add_figures


def configure(parser: ArgumentParser) -> None:
    add(parser, "result RESULT", "a file such as fit.json, posterior.nc or comparison.json")
    text = "the data that it was made from, with the same options; a comparison can do without them"
    add(parser, "data DATA", text, nargs="*")
    add(parser, "--out FILE.html", "the page to write", required=True)
    add_figures(parser)
    add_data_options(parser)


def run(arguments: Namespace) -> Output:
    from .._report.page import report
    from .._results.loading import load_result

    note_inputs(arguments.result)
    result, data = load_result(arguments.result), load_all(arguments) if arguments.data else None
    with within(arguments.result):
        report(result, arguments.out, data, figures=arguments.figures)
    return {"out": arguments.out}, f"report: {arguments.out}"
