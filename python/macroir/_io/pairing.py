"""Pairs the sweeps of a recording with those of a protocol's table."""

import itertools
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from .._data.arrays import chosen_indices
from .._data.protocol import Protocol
from .._data.recording import Recording
from .._errors import InputError, listed, warn

Labels = Sequence[str] | None  # what a table calls each sweep, or None if it does not label them


def chosen_with_protocol(
    data: Recording,
    protocol: Protocol,
    *,
    sweeps: int | Sequence[int] | slice | None,
    labels: Labels,
    protocol_labels: Labels,
    name: str,
) -> Recording:
    """Return the chosen sweeps with the protocol's stimuli. `name` is the recording's, for warnings.

    The protocol has a sweep for each of the file's, or for each of those chosen, or one for all. Sweeps
    without labels count as labelled 0, 1, 2 and so on, which is how the user chooses them.
    """
    places = chosen_indices(len(data), sweeps)
    for_whole_file = len(protocol) == len(data)
    order = places if for_whole_file else None
    if protocol_labels is not None and len(protocol) > 1:
        recorded = list(labels or map(str, range(len(data))))
        paired = recorded if for_whole_file else [recorded[place] for place in places]
        position = {natural_key(label): index for index, label in enumerate(protocol_labels)}
        keys = set(map(natural_key, paired))
        distinct = len(position) == len(protocol) and len(set(map(natural_key, recorded))) == len(recorded)
        if distinct and (keys == set(position) or (labels is not None and keys < set(position))):
            by_label = [position[natural_key(recorded[place])] for place in places]
            if labels is None and by_label != (order or sorted(by_label)):
                warn(
                    "sweep-pairing",
                    f"{name}: the protocol's sweep labels are taken as the numbers of its sweeps, counted "
                    "from 0",
                )
            order = by_label
        elif len(protocol) == len(paired):
            _check_pairing_by_order(labels and paired, labels, protocol_labels, name)
    if order is not None:
        protocol = protocol._with(_courses=[protocol._courses[index] for index in order])
    return data[places].with_protocol(protocol)


def _check_pairing_by_order(
    paired: Labels, labels: Labels, protocol_labels: Sequence[str], name: str
) -> None:
    """Warn that the labels do not match, or refuse if they show that a table has been sorted otherwise."""
    found = f"the recording's are {listed(paired)}" if paired else "the recording's sweeps are counted from 0"
    mismatch = f"the protocol's sweeps are labelled {listed(protocol_labels)}, but {found}"
    # Words such as "low" and "high" have no order, and can only be meant in the order of unlabelled sweeps.
    only_words = labels is None and not any(re.search(r"\d", label) for label in protocol_labels)
    if not only_words and not (_ascend(protocol_labels) and _ascend(labels or ())):
        raise InputError(
            f"{mismatch}. They cannot be paired by order either, because the labels are not in ascending "
            "order; give each sweep the same label in both"
        )
    warn("sweep-pairing", f"{name}: {mismatch}, so they are paired by order")


def natural_key(label: str) -> tuple:
    """Return a key by which "1" equals "1.0" and "01", and "Sweep 2" comes before "sweep 10"."""
    with suppress(ValueError):
        if np.isfinite(number := float(label.replace(",", "."))):
            return "", number, ""
    runs = re.split(r"(\d+)", label.strip().casefold())
    return tuple(int(run) if index % 2 else run for index, run in enumerate(runs))


def _ascend(labels: Sequence[str]) -> bool:
    return all(natural_key(a) < natural_key(b) for a, b in itertools.pairwise(labels))
