"""The parts of the filter, on plain arrays: one interval's algebra, and the Macrologit update.

They run the same C++ as `macroir.Likelihood`. The notation is that of docs/methods.md: ``Q[i, j]`` is
the rate from i to j, and a belief (μ, Σ) is per channel.
"""

from ._toolkit.interval import Contractions, Prediction, Tables, Update, contract, predict, tables, update
from ._toolkit.laplace import DataTerm, LaplaceUpdate, Softmax, data_term, macrologit, macrotaylor, softmax

__all__ = [
    "Contractions",
    "DataTerm",
    "LaplaceUpdate",
    "Prediction",
    "Softmax",
    "Tables",
    "Update",
    "contract",
    "data_term",
    "macrologit",
    "macrotaylor",
    "predict",
    "softmax",
    "tables",
    "update",
]
