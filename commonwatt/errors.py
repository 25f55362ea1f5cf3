"""The two ways a command fails, split by whose fault it is."""


class InputError(Exception):
    """The user's input is wrong (exit 2). Each problem names its file, place and cause."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class RunError(Exception):
    """The input was good, but the run could not finish (exit 1)."""
