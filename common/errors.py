"""Define the log, and the errors that the user sees as one message without a traceback."""

import logging

log = logging.getLogger("relayfl")  # not by module: `common` and `server` may be the user's loggers


class InputError(ValueError):
    """A setting or a file is wrong.

    The command line prints the message and exits with code 2.

    Args:
        message: What is wrong. It names the key, or the file and line. `str(error)` returns it.

    Example:
        >>> import relayfl
        >>> try:
        ...     relayfl.run(["rounds=0"])
        ... except relayfl.InputError as error:
        ...     print(error)
        rounds=0: Input should be greater than or equal to 1
    """


class UnknownKey(InputError):
    """A settings key does not exist. The only argument is that key."""

    def __str__(self) -> str:
        return f"unknown key {self.args[0]}"


class RunError(RuntimeError):
    """A run started, but could not go on.

    Its finished rounds stay in the run folder. The command line prints the message and exits with
    code 1.

    Args:
        message: Why the run stopped, and how to resume it if it can be. `str(error)` returns it.

    Example:
        >>> import relayfl
        >>> try:  # doctest: +SKIP
        ...     run = relayfl.run(["rounds=100", "out=long_run"])
        ... except relayfl.RunError as error:
        ...     print(error)
        ...     run = relayfl.load("long_run")  # the rounds that did finish
    """


class TrainingError(RunError):
    """The settings or the model ended the run. The runtime still works, and can play another."""


class StallError(RunError):
    """The edge server stood still while it waited for the nodes, so the round can be replayed."""


class PlanError(RunError):
    """A plan is impossible: it misses the deadline, exceeds the power limit or is not a tree."""


class UpdateError(ValueError):
    """A received message or update is malformed, or is not what was planned."""
