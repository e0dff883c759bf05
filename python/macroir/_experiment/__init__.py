"""Reads and prepares the files of an experiment, as their options say.

`options.py` declares each data option once. A keyword of `read_experiment`, a key of an experiment file and a
command's flag all come from that table. `entries.py` gives each file its options, and `loading.py` applies
them.
"""
