"""Finds the items of a PatchMaster file, and reads its trees of records."""

import struct
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

from ...._errors import InputError
from ..binary import Content, Layout, damaged, fields, open_content, require, slice_of, text

_BUNDLE_ITEMS = 12


@dataclass(frozen=True)
class Node:
    """One record of a tree, with the records below it."""

    record: bytes
    order: str  # "<" or ">", the order of the bytes in its numbers
    children: list["Node"]

    def fields(self, layout: Layout, start: int = 0) -> SimpleNamespace:
        """Unpack the record, or a structure that begins at the byte `start` within it."""
        return fields(self.record[start:], layout, self.order)


class Bundle:
    """The items of a recording. They are either in one file, or in files with the same name beside it."""

    def __init__(self, path: Path) -> None:
        self.path, self.content = path, open_content(path)
        self.is_bundled = self.content[:4] == b"DAT2"
        self.has_long_offsets = False  # From format 2000 on, places in the file have 64 bits.
        self._starts: dict[str, int] = {}
        if self.is_bundled:
            order = "<" if slice_of(self.content, 0, 64, "the header")[52] else ">"
            self._starts = self._items(order + "ii8s")
            if ".pul" not in self._starts and ".pul" in (starts := self._items(order + "qq8s")):
                self._starts, self.has_long_offsets = starts, True

    def _items(self, form: str) -> dict[str, int]:
        """Return where each item starts. The header lists the start, the size and the suffix of each."""
        items = slice_of(self.content, 64, _BUNDLE_ITEMS * struct.calcsize(form), "the header")
        return {text(suffix): start for start, size, suffix in struct.iter_unpack(form, items) if size}

    def tree(self, suffix: str, levels: int) -> Node:
        """Read the item with this suffix, such as ".pul", which must be a tree with this many levels."""
        what = f"the {suffix} tree"
        if self.is_bundled:
            if suffix not in self._starts:
                raise InputError(f"it has no {suffix} tree, as when PatchMaster did not close the file")
            return _read_tree(self.content, self._starts[suffix], levels, what)
        for path in (self.path.with_suffix(suffix), self.path.with_suffix(suffix.upper())):
            if path.is_file():
                return _read_tree(open_content(path), 0, levels, path.name)
        raise InputError(f"it is not a bundle, so it needs {self.path.with_suffix(suffix).name} beside it")


def _read_tree(content: Content, start: int, levels: int, what: str) -> Node:
    """Read a tree: the size of each level's records, and then each record with its number of children."""
    order = {b"eerT": "<", b"Tree": ">"}.get(slice_of(content, start, 4, what))
    if not order:
        raise damaged(f"{what} does not begin as a tree of records does")
    found, *sizes = struct.unpack(
        f"{order}{levels + 1}i", slice_of(content, start + 4, 4 * (levels + 1), what)
    )
    if found != levels:
        raise InputError(f"{what} has {found} levels and not {levels}, so it is not from PatchMaster")
    return _read_node(content, start + 8 + 4 * levels, sizes, order, what)[0]


def _read_node(content: Content, position: int, sizes: list[int], order: str, what: str) -> tuple[Node, int]:
    """Read a record and those below it, and return where they end. `sizes` begins at its own level."""
    record, children = slice_of(content, position, sizes[0], what), []
    (count,) = struct.unpack(f"{order}i", slice_of(content, position + len(record), 4, what))
    position += len(record) + 4
    if count and len(sizes) == 1:
        raise damaged(f"{what} has records below its lowest level")
    require(content, position, 4 * count, what)
    for _ in range(count):
        child, position = _read_node(content, position, sizes[1:], order, what)
        children.append(child)
    return Node(record, order, children), position
