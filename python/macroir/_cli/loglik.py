"""Print the log-likelihood of recordings under a model."""

from argparse import ArgumentParser, Namespace
from typing import Any

from .. import _checks as check
from .._data.dwells import Dwells
from .._errors import InputError
from .._likelihood.likelihood import compiled
from .._likelihood.term import Trait
from .._native import instruction_set
from .._printing import text_table
from . import options, run_options
from .flags import add


def configure(parser: ArgumentParser) -> None:
    options.add_likelihood(parser)
    add(
        parser, "--grad", "also print the derivative with respect to each free parameter", action="store_true"
    )
    run_options.add_scheduler(parser)


def run(arguments: Namespace) -> options.Output:
    (like,), values = options.load_likelihoods([arguments.model], arguments), options.set_values(arguments)
    terms, threads = compiled(like), check.thread_count(arguments.threads)
    with run_options.cluster(arguments) as executor:
        tally = terms.explained_tally(terms.slots.vector(values), threads, executor)
        for concern in tally.concerns(terms.observed):
            concern.warn()
        if arguments.grad:
            value, gradient = like.value_and_grad(values, threads=threads, executor=executor)
    result: dict[str, Any] = {
        "loglik": tally.loglik,
        "intervals": sum(sum(data._sizes()) for data in like.data),
        "observed": terms.observed,
        "clamped": tally.clamped,
        "rejected": tally.rejected,
        "unconverged": tally.unconverged,
        "method": like.method,
        "instruction_set": instruction_set,
    }
    if groups := sum(data.groups or 0 for data in like.data if isinstance(data, Dwells)):
        result["groups"] = groups
    rows = [
        (key.replace("_", " "), value)
        for key, value in result.items()
        if key != "unconverged" or terms.has(Trait.MAY_SKIP_STEPS)
    ]
    text = text_table([("log-likelihood", f"{tally.loglik:.4f}"), *rows[1:]])
    if arguments.grad:
        result["gradient"] = gradient
        if value == -float("inf"):
            raise InputError(f"{arguments.model}: {like.why(values)}")
        text += "\n\n" + text_table([("parameter", "derivative"), *result["gradient"].items()])
    return result, text
