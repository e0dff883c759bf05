"""Reads Axon Binary Files (ABF), which pCLAMP writes.

`version1.py` and `version2.py` translate the two layouts of the header into one `Header` (`header.py`).
`reader.py` cuts and scales the samples, and `waveform.py` rebuilds the commands. The layouts give the name
that each field has in Axon's own library, whose sources abfheadr.h, ProtocolStructs.h, abfhwave.cpp and
PopulateEpoch.cpp are the reference for what they mean.
"""

from .reader import is_abf, read_abf, windows

__all__ = ["is_abf", "read_abf", "windows"]
