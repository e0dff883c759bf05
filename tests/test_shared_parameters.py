"""A docstring that shares descriptions reads as if they had been written in it."""

from macroir._docstrings import shared_parameters

complete = shared_parameters("seed\n    The seed.\nax\n    Axes,\n    or None.", returns="int\n    A count.")


def test_entries_follow_the_signature_and_a_functions_own_entry_wins():
    @complete
    def draw(ax, name, seed):
        """Draw.

        Parameters
        ----------
        name
            The name.
        seed
            Another seed.

        Notes
        -----
        A note.
        """

    assert draw.__doc__.split("\n\n") == [
        "Draw.",
        "Parameters\n----------\nax\n    Axes,\n    or None.\nname\n    The name.\nseed\n    Another seed.",
        "Returns\n-------\nint\n    A count.",
        "Notes\n-----\nA note.",
    ]
