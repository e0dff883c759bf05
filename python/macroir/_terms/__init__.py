"""What every part of a likelihood stands on: the rule, the layout of the data, and the Term."""
