"""A file whose format is not yet known."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from .._errors import InputError
from .._files import TooLarge, decode, read_bytes, read_text
from .tables import workbook
from .tables.delimited import warn_if_cut_short


@dataclass(frozen=True)
class DataFile:
    """A file and its content, which is read when it is first needed and then shared by all who look at it."""

    path: Path
    name: str  # the path as the user gave it, for warnings
    text_limit: int = -1  # the number of bytes that `text` reads; -1 is the whole file
    # For a window of a long file: some samples of an ABF file, or some of a table's rows below its header.
    window: slice | None = None
    excerpt: str | None = None
    first_line: int = 1  # the number to give the excerpt's first line, so that its rows keep their own

    @cached_property
    def head(self) -> bytes:
        """The first bytes, after unpacking if the file is gzipped."""
        return read_bytes(self.path, head=4096)

    @cached_property
    def text(self) -> str:
        """The decoded text, or a workbook's only table as text. It is an InputError if the file is binary."""
        if self.excerpt is not None:
            return self.excerpt
        if workbook.is_workbook(self.path, self.head):
            return workbook.worksheet_text(self.path, head_only=self.text_limit >= 0)
        return read_text(self.path, head=self.text_limit)

    @cached_property
    def start(self) -> str:
        """The first lines of a text file, by which to tell its format. A binary file has none."""
        try:
            decode(self.head)  # This spares reading all of a binary file.
            return self.text[:4096]
        except TooLarge:
            raise
        except InputError:
            return ""

    def checked_text(self) -> str:
        """The text for a reader of numbers, with a warning if the last of them may have been cut short."""
        warn_if_cut_short(self.text, self.name)
        return self.text
