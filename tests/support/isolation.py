"""Let the command line run in the tests' process, and undo what it does to that process."""

import io
import logging
import os
import signal
import sys
import tempfile
import warnings
from contextlib import ExitStack, chdir, contextmanager
from unittest.mock import patch

from common.user_code.modules import undone_afterwards

_TEXT = {"encoding": "utf-8", "errors": "surrogateescape"}


@contextmanager
def captured(name):
    """Collect what this process and its children write to "stdout" or "stderr".

    The text is in the yielded StringIO once the block has ended.
    """
    descriptor, text = {"stdout": 1, "stderr": 2}[name], io.StringIO()
    original = os.dup(descriptor)
    with tempfile.TemporaryFile("a+", **_TEXT) as file:
        os.dup2(file.fileno(), descriptor)
        # Left open, since a library's log handler may keep the stream that it first saw.
        stream = open(descriptor, "w", buffering=1, closefd=False, **_TEXT)  # noqa: SIM115
        try:
            with patch.object(sys, name, stream):
                yield text
        finally:
            stream.flush()
            os.dup2(original, descriptor)
            os.close(original)
            file.seek(0)
            text.write(file.read())


@contextmanager
def isolated(argv, cwd, env):
    """Give the block its own arguments, folder, environment, logging, Hydra and user's modules."""
    with ExitStack() as stack:
        stack.enter_context(patch.object(sys, "argv", list(argv)))
        stack.enter_context(patch.dict(os.environ, env))
        stack.enter_context(chdir(cwd))
        stack.enter_context(warnings.catch_warnings())
        stack.enter_context(undone_afterwards())
        stack.enter_context(_restored_logging())
        stack.enter_context(_fresh_hydra())
        for number in (signal.SIGINT, signal.SIGTERM):
            stack.callback(signal.signal, number, signal.getsignal(number))
        # Workers keep the folder, the environment and the streams with which they started.
        _stop_joblib_workers()
        stack.callback(_stop_joblib_workers)
        yield


def _loggers():
    named = list(logging.root.manager.loggerDict.values())
    return [logging.root, *(each for each in named if isinstance(each, logging.Logger))]


@contextmanager
def _restored_logging():
    before = {log: (log.handlers[:], log.level, log.propagate, log.disabled) for log in _loggers()}
    try:
        yield
    finally:
        for log in _loggers():
            log.disabled = False  # Hydra disables even those that were made meanwhile
        for log, (handlers, level, propagate, disabled) in before.items():
            log.handlers, log.propagate, log.disabled = handlers, propagate, disabled
            log.setLevel(level)


@contextmanager
def _fresh_hydra():
    """Set Hydra's singletons aside. Its plugins stay, as they register only when first imported."""
    from hydra._internal.sources_registry import SourcesRegistry
    from hydra.core.config_store import ConfigStore
    from hydra.core.plugins import Plugins
    from hydra.core.singleton import Singleton

    Plugins.instance()
    with patch.dict(Singleton._instances), patch.dict(ConfigStore.instance().repo):
        for kind in Singleton._instances.keys() - {ConfigStore, Plugins, SourcesRegistry}:
            del Singleton._instances[kind]
        yield


def _stop_joblib_workers():
    pool = sys.modules.get("joblib.externals.loky.reusable_executor")
    if pool and pool._executor:
        pool._executor.shutdown(kill_workers=True)
