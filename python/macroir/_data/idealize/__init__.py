"""The parts of `idealize` that need no likelihood. All times in them are counted in samples.

- `amplitude` finds the step between levels, `levels` follows their drift, and `shut` says which is shut.
- `events` finds the crossings of a threshold, and `threshold` makes dwells of them.
- `result` is what `idealize` returns.
"""
