"""Readers of the files that acquisition programs write.

There is one module or package for each format. Each describes all that a file holds as a list of `Series`
(`signals.py`). What follows is the same for every format: `series.py` chooses the current and its stimuli,
and `voltage.py` checks a voltage before it is used.
"""
