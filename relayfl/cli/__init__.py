"""Parse the `relayfl` command line, and turn errors into one message and an exit code."""

import argparse
import codecs
import io
import os
import signal
import sys
from pathlib import Path

from relayfl.shadowing import own_packages

_HYDRA_COMMANDS = {
    "run": "train in Flower simulation",
    "plan": "schedule one round without training",
    "assess": "say whether relays would pay on your floor",
    "tune": "find the settings that reach target_accuracy on the least energy",
    "calibrate": "time your model on this device, and write a cpu= file",
    "testbed": "train on Flower's deployment runtime",
    "study": "reproduce a result: study NAME, or study all",
}


def _path(word: str) -> Path:
    return Path(os.path.expanduser(word))  # noqa: PTH111 (pathlib's raises on an unknown ~name)


def _respell(error: UnicodeError) -> tuple[str | bytes, int]:
    """Replace a letter that the terminal's encoding lacks. Undecoded bytes go out unchanged."""
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    if "\udc80" <= letter <= "\udcff":
        return bytes([ord(letter) - 0xDC00]), error.start + 1
    return {"µ": "u", "×": "x"}.get(letter, ascii(letter)[1:-1]), error.start + 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "relayfl",
        description="Relay-assisted federated learning over emulated factory wireless links.",
        epilog="The first seven take Hydra overrides (key=value), and -m to sweep.",
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    add = commands.add_parser
    hydra = {
        name: add(name, help=text, add_help=False, allow_abbrev=False)
        for name, text in _HYDRA_COMMANDS.items()
    }
    report = add("report", help="write an HTML report on runs or a sweep")
    report.add_argument("folders", nargs="+", type=_path, metavar="DIR")
    report.add_argument("-o", "--output", type=_path, help="the HTML file to write")
    predict = add("predict", help="apply a run's model to a recording")
    predict.add_argument("folder", type=_path, metavar="RUN")
    predict.add_argument("file", type=_path, metavar="FILE", help="a table, or a folder of them")
    predict.add_argument("-o", "--output", type=_path, help="the CSV file (default: stdout)")
    resume = add("resume", help="go on with a run that was interrupted")
    resume.add_argument("folder", type=_path, metavar="DIR")
    for command in (hydra["testbed"], resume):
        command.add_argument(
            "--superlink", metavar="HOST:PORT", help="a testbed that is already up"
        )
        command.add_argument("--keys", type=_path, help="the job's key folder, with --superlink")

    compose = add("compose", help="print a docker-compose.yml")
    keys = add("keys", help="make a testbed's keys")
    keys.add_argument("folder", type=_path, metavar="DIR")
    keys.add_argument("--host", action="append", default=[], help="a name of the SuperLink")
    compose.add_argument("--nodes", type=int, help="default: one for each --data, or 6")
    compose.add_argument(
        "--data",
        action="extend",
        nargs="+",
        default=[],
        metavar="PATH",
        help="each node's own data, or one folder that holds them all",
    )
    keys.add_argument("--nodes", type=int, help="default: as many as DIR has, or 6")
    superlink = add("superlink", help="be a testbed's edge server")
    superlink.add_argument("--listen", default="127.0.0.1:8000", metavar="HOST:PORT")
    superlink.add_argument("--ready", type=_path, help="a file to create once nodes may connect")
    node = add("node", help="be a testbed's node")
    node.add_argument("--superlink", required=True, metavar="HOST:PORT")
    node.add_argument(
        "--via",
        action="extend",
        nargs="+",
        default=[],
        metavar="HOST:PORT",
        help="neighbours' --listen ports, through which to reach the SuperLink",
    )
    node.add_argument("--listen", default="127.0.0.1:0", metavar="HOST:PORT", help="as a relay")
    node.add_argument("--host", help="the name by which other nodes reach this one")
    node.add_argument("--state", type=_path, help="where to keep residuals (default: KEYS/memory)")
    node.add_argument("--data", metavar="PATH", help="its own table, folder, or file.py:name")
    node.add_argument("--name", help="the machine's name (default: that of its data)")
    for command in (superlink, node):
        command.add_argument("--keys", type=_path, required=True, help="this role's key folder")
    return parser


def main() -> None:
    """Run the command in `sys.argv`, and exit with its code."""
    codecs.register_error("respell", _respell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="respell")
    parser = _parser()
    arguments, rest = parser.parse_known_args()
    if rest and arguments.command not in _HYDRA_COMMANDS:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    # Our arrays are small, and parallel work gets a process for each core.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.default_int_handler)
    with own_packages():
        sys.exit(_execute(arguments, rest))


def _execute(arguments: argparse.Namespace, rest: list[str]) -> int:
    """Run the command, and return its exit code."""
    try:
        from relayfl.cli.commands import execute
        from relayfl.cli.jobs import USER_ERRORS, complain
        from relayfl.terminal.console import show_logs

        show_logs()
        try:
            execute(arguments, rest)
            sys.stdout.flush()
        except BrokenPipeError:  # such as `relayfl plan | head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except USER_ERRORS as error:
            return complain(error)
    except KeyboardInterrupt:
        return 130
    return 0
