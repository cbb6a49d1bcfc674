"""The one exception that commands show without a traceback."""


class UserError(Exception):
    """A problem that the user can mend. The message names the cause and the remedy."""


class NothingToEvaluate(UserError):
    """An environment was given no tasks to evaluate on. Training goes on without evaluations."""
