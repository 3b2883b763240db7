"""Two names that experiments pickled by the first release hold.

Such an experiment builds itself anew from its arguments, so these only have to take any state.
"""


class Question:
    """What an old pickle holds in place of a question."""


class Program:
    """What an old pickle holds in place of a probe."""
