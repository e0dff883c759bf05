"""Kinetic schemes: the `Model` class, its file format, and the compiler of its expressions.

A model is built in these steps, each of which notes what it finds wrong in one `entries.Mistakes`:

1. `toml` reads the text of a model file, or `mmt` translates a Myokit model.
2. `sections`, `parameter` and `parts` check the form of each section, and `definitions` each expression.
3. `expansion` spells out the states and rates. For parts it uses `configurations` and `naming`, and
   for a "?" it uses `loops` and `cancelling`.
4. `program` turns the expressions into the arithmetic that the C++ core evaluates.
5. `reasons` checks the values, and `reversibility` the loops.
"""
