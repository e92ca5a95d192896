"""What reaches the user: errors as one message without a traceback, and the log."""

import logging

log = logging.getLogger("relayfl")  # not by module: `common` and `server` may be the user's loggers


class InputError(ValueError):
    """A setting or a file is wrong. The message names the key, or the file and line."""


class UnknownKey(InputError):
    """Its one argument is the key."""

    def __str__(self) -> str:
        return f"unknown key {self.args[0]}"


class RunError(RuntimeError):
    """A run that started could not go on."""


class TrainingError(RunError):
    """The settings or the model ended the run, and the runtime is still sound."""


class PlanError(RunError):
    """A plan breaks the physics: the deadline, the power cap or the tree."""


class UpdateError(ValueError):
    """A received message or update is malformed, or is not what was planned."""
