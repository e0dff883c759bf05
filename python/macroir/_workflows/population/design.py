"""Sorts a study's recordings into the sets that are fitted together, and those into groups."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ... import _checks as check
from ..._data.named import Identity, Label, identities
from ..._errors import InputError, Notice, listed, shown, unknown
from ..._likelihood.compiled import CompiledLikelihood, Data


@dataclass(frozen=True, eq=False)
class Member:
    """One cell in one condition."""

    name: str
    cell: str
    labels: Mapping[str, Label]
    group: Label
    excluded: bool
    data: list[Data]


def design(
    like: CompiledLikelihood, by: str | None, exclude: Sequence[str]
) -> tuple[list[Member], list[Notice]]:
    known, notices = identities(like.data), []
    if repeated := [
        name for name, count in Counter(item.name for item in like.data).items() if name and count > 1
    ]:
        text = (
            f"Several recordings are named {listed(repeated)}, so they are numbered. Unless they state a "
            "`cell`, each is taken to be a cell of its own."
        )
        notices.append(Notice("repeated-names", text))
    aliases = [
        {item.name, identity.name, identity.cell} for item, identity in zip(like.data, known, strict=True)
    ]
    for name in exclude:
        if not any(check.text(name, "`exclude`") in its for its in aliases):
            names = dict.fromkeys(str(x) for identity in known for x in (identity.name, identity.cell))
            raise InputError(f"`exclude`: {unknown('recording or cell', name, names)}")
    dropped = [not its.isdisjoint(exclude) for its in aliases]
    if all(dropped):
        raise InputError("every cell is excluded")
    if by is not None:
        _require_label(check.text(by, "`by`"), [i for i, out in zip(known, dropped, strict=True) if not out])

    # A label that the model itself allows for, such as a concentration, makes no condition of its own.
    modelled = {*like.model.stimuli, *(p.local for p in like.model.parameters.values())} - {by}
    sets: dict[tuple, list[tuple[Identity, Data]]] = defaultdict(list)
    for item, identity, out in zip(like.data, known, dropped, strict=True):
        condition = frozenset(pair for pair in identity.labels.items() if pair[0] not in modelled)
        sets[identity.cell, condition, out].append((identity, item.with_labels(identity.name, identity.cell)))
    conditions = [(cell, dict(condition), out) for cell, condition, out in sets]
    groups, splitting = _groups(conditions, by)
    if splitting:
        text = (
            f"Some cells were recorded under several values of {listed(splitting)}. Those that differ from "
            "the first listed are groups of their own, so that no cell counts twice in a group."
        )
        notices.append(Notice("several-conditions", text))
    members = [
        Member(
            str(pairs[0][0].name), cell, dict(sorted(labels.items())), group, out, [item for _, item in pairs]
        )
        for (cell, labels, out), group, pairs in zip(conditions, groups, sets.values(), strict=True)
    ]
    return members, notices


def _require_label(by: str, known: Sequence[Identity]) -> None:
    lacking = [identity.name for identity in known if by not in identity.labels]
    if len(lacking) == len(known):
        labels = dict.fromkeys(label for identity in known for label in identity.labels)
        raise InputError(f"`by`: {unknown('label', by, labels)}")
    if lacking:
        raise InputError(
            f"the label {shown(by)} is missing for {listed(lacking)}; give it, or `exclude` them"
        )
    spellings: dict[str, Label] = {}
    for identity in known:
        value = identity.labels[by]
        if (other := spellings.setdefault("".join(str(value).casefold().split()), value)) != value:
            raise InputError(
                f"the label {shown(by)} is spelt both {shown(other)} and {shown(value)}; use one"
            )


def _groups(conditions: Sequence[tuple[str, dict, bool]], by: str | None) -> tuple[list[Label], list[str]]:
    """The group of each cell and condition, and the labels that had to split a group."""
    groups = ["all" if by is None else labels.get(by, "none") for _, labels, _ in conditions]
    first: dict[tuple, dict] = {}
    usual: dict[str, Label | None] = {}
    for (cell, labels, out), group in zip(conditions, groups, strict=True):
        earlier = labels if out else first.setdefault((cell, group), labels)
        for label in sorted({*labels, *earlier}):
            if labels.get(label) != earlier.get(label):
                usual.setdefault(label, earlier.get(label))
    for index, (_, labels, _) in enumerate(conditions):
        if others := [
            f"{label} {labels[label]}" for label in usual if labels.get(label, usual[label]) != usual[label]
        ]:
            groups[index] = ", ".join([str(groups[index]), *others])
    seen = Counter((cell, group) for (cell, _, out), group in zip(conditions, groups, strict=True) if not out)
    if twice := [cell for (cell, _), count in seen.items() if count > 1]:
        raise InputError(f"only some recordings of the cell {shown(twice[0])} have the label {listed(usual)}")
    return groups, list(usual)
