"""Where a model meets its data: the likelihood, the filter and simulation."""
