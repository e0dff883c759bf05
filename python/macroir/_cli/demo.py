"""Simulate an experiment, fit it, and write the report."""

from argparse import ArgumentParser, Namespace

from .._data.protocol import Protocol
from .._likelihood.likelihood import Likelihood
from .._likelihood.macroscopic.simulate import simulate
from .._model.model import Model
from .._printing import text_table
from . import options
from .flags import add


def configure(parser: ArgumentParser) -> None:
    text = "write the data and the results in this folder (default: macroir-demo)"
    add(parser, "--out DIR", text, default="macroir-demo")
    options.add_figures(parser)
    options.add_seed(parser)
    options.add_threads(parser)


def run(arguments: Namespace) -> options.Output:
    from .._report.folder import fit_files, prepare_folder, save_result
    from .._workflows.fit import fit

    model = Model.load("cco")
    baseline = Protocol({"agonist": "uM"}).hold(0.01, agonist=0)
    jumps = baseline.hold(0.05, agonist=[1, 3, 10, 100] * 3).hold(0.08, agonist=0)
    data = simulate(model, jumps.sample(1e-4), arguments.seed, threads=arguments.threads).bin_growing(
        2e-4, factor=1.1
    )
    like = Likelihood(model, data)
    folder = prepare_folder(arguments.out, fit_files(1), ())
    result = fit(like, start="prior", seed=arguments.seed, threads=arguments.threads)
    data.save(folder / "demo-data.csv")
    save_result(result, folder, figures=arguments.figures)
    rows = []
    for name, estimate in result.parameters.items():
        value, interval = estimate._cells()
        rows.append((name, model.values[name], value, *interval))
    text = (
        f"Simulated {len(data)} agonist jumps on {model.values['N']:g} channels of the scheme C = AC = AO,\n"
        "and fitted them without using the true values.\n\n"
        f"{text_table([('parameter', 'true', 'recovered', '90% low', 'high'), *rows])}\n\nreport: "
        f"{folder / 'report.html'}"
    )
    return result.to_dict() | {"true": model.values}, text
