"""The table of file formats.

To add a format, write a module with a function that takes a `DataFile`, and add a line to a table below:

- The file of an acquisition program goes in `instruments/`. Its function returns a list of `Series`.
- A list of dwells goes in `dwells/`. Its function returns a `ParsedDwells`.

A reader reports all that the file holds, and raises InputError if the file is damaged. Choosing channels and
sweeps, applying the user's options and naming the file in errors are done for it. A file that has none of
these formats is read as a table.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from .data_file import DataFile
from .dwells import ParsedDwells, dwt, scn
from .instruments import abf, atf, axograph, heka, igor, neo, nwb, winwcp
from .instruments.signals import Series
from .tables import matlab, patchmaster

Content = TypeVar("Content")


@dataclass(frozen=True)
class Format(Generic[Content]):
    """A file has this format if its name ends in one of the `suffixes`, or if `recognises` accepts it."""

    read: Callable[[DataFile], Content]
    suffixes: tuple[str, ...] = ()  # in lower case
    recognises: Callable[[DataFile], bool] | None = None

    def has_suffix(self, file: DataFile) -> bool:
        return file.path.name.lower().endswith(self.suffixes)

    def matches(self, file: DataFile) -> bool:
        return self.has_suffix(file) or (self.recognises is not None and self.recognises(file))


# The first match wins. neo accepts any binary file, so a binary format with its own reader goes above it.
INSTRUMENT_FORMATS: tuple[Format[list[Series]], ...] = (
    Format(abf.read_abf, recognises=abf.is_abf),
    Format(heka.read_heka, recognises=heka.is_heka),
    Format(axograph.read_axograph, suffixes=(".axgd", ".axgx"), recognises=axograph.is_axograph),
    Format(winwcp.read_winwcp, suffixes=(".wcp",)),
    Format(winwcp.read_winedr, suffixes=(".edr",)),
    Format(igor.read_wave, suffixes=(".ibw",)),
    Format(igor.read_experiment, suffixes=(".pxp",)),
    Format(nwb.read_nwb, suffixes=(".nwb",)),
    Format(atf.read_atf, recognises=atf.is_atf),
    Format(abf.read_abf, suffixes=(".abf",)),  # This only explains that the file is not what its name says.
    Format(neo.read_neo, recognises=matlab.is_from_neo),
    Format(neo.read_neo, suffixes=neo.SUFFIXES, recognises=neo.is_other_binary),
    Format(patchmaster.read_export, recognises=patchmaster.is_export),
)

# The first match wins. Looking at the text of a binary file is an error, so binary formats go first.
DWELL_FORMATS: tuple[Format[ParsedDwells], ...] = (
    Format(scn.read_scn, suffixes=(".scn", ".scn.gz"), recognises=scn.is_scn),
    Format(dwt.read_dwt, suffixes=(".dwt", ".dwt.gz"), recognises=dwt.is_dwt),
)


def find_format(formats: Sequence[Format[Content]], file: DataFile) -> Format[Content] | None:
    """Return the first of these formats that the file has, or None."""
    return next((candidate for candidate in formats if candidate.matches(file)), None)


def is_dwell_file(file: DataFile) -> bool:
    """Return whether the file's name, or the header of a binary file, shows that it is a dwell list."""
    return any(candidate.has_suffix(file) for candidate in DWELL_FORMATS) or scn.is_scn(file)
