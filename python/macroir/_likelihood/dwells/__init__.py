"""The likelihood and the hidden states of a single-channel record.

This is the forward-backward algorithm in continuous time (Chen, Strang, Eckford and Thomas, 2023);
docs/single-channel-methods.md has the equations. A record passes through these modules in order:

- `record` matches each dwell to the model's states and stimuli.
- `support` finds the states that the channel can really be in during each dwell.
- `block` computes the matrix exponential within a dwell.
- `messages` carries the forward vector α and the backward vector β from dwell to dwell.
- `smoothed` gives users the probabilities, and `term` gives `Likelihood` the log-likelihood.
"""
