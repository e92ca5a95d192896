"""Flower's and Ray's private names stay in one folder, and their absence is explained."""

import asyncio
import re
import tomllib

import pytest
from flwr.common.constant import ErrorCode, SType
from flwr.proto.fleet_pb2 import PushMessagesRequest
from flwr.server.strategy import FedAvg as LegacyFedAvg
from flwr.serverapp.strategy import FedAvg
from helpers import ROOT, cli

from relayfl.launch.internals import TRIED_WITH
from relayfl.launch.internals.fleet import OwnRepliesOnly
from relayfl.wrapper.apis.averaging import _SEE_THE_REPLIES
from relayfl.wrapper.contents import NUMPY
from server.transports.transport import EXPIRED

PUBLIC = {"flwr.app", "flwr.clientapp", "flwr.common", "flwr.serverapp"}
PUBLIC |= {"flwr.serverapp.strategy", "flwr.serverapp.exception"}
PUBLIC |= {"flwr.server", "flwr.server.client_proxy", "flwr.server.strategy"}


def test_no_other_folder_imports_a_private_module():
    packages = ("common", "server", "client", "relay", "relayfl")
    files = [path for package in packages for path in (ROOT / package).rglob("*.py")]
    text = "\n".join(path.read_text() for path in files if "internals" not in path.parts)
    assert set(re.findall(r"(?:from|import) ((?:flwr|ray)\.[\w.]+)", text)) == PUBLIC


def test_what_is_copied_from_flower_is_still_true():
    assert EXPIRED == (ErrorCode.MESSAGE_UNAVAILABLE, ErrorCode.REPLY_MESSAGE_UNAVAILABLE)
    assert NUMPY == SType.NUMPY
    assert all(hasattr(FedAvg, name) or hasattr(LegacyFedAvg, name) for name in _SEE_THE_REPLIES)


def test_the_message_gives_the_pinned_versions():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert set(TRIED_WITH.replace("'", "").split()) < {each.split(";")[0] for each in declared}


@pytest.mark.flower
@pytest.mark.parametrize(
    ("command", "module", "name"),
    [
        ("run", "flwr.supercore.constant", "TASK_TYPE_TO_COMMAND"),
        ("run", "ray._private.node", "Node.start_monitor"),
        ("testbed", "flwr.supernode.main", "create_app"),
    ],
)
@pytest.mark.long
def test_a_missing_name_stops_the_start_and_says_what_to_install(
    command, module, name, small, tmp_path
):
    (tmp_path / "sitecustomize.py").write_text(
        "import sys\nif 'relayfl.launch.internals' in sys.orig_argv[:3]:\n"
        f"    import {module}\n    del {module}.{name}\n"
    )
    result = cli(command, *small, cwd=tmp_path, env={"PYTHONPATH": str(tmp_path)})
    assert result.returncode == 1 and "Traceback" not in result.stderr
    assert name.split(".")[-1] in result.stderr and f"pip install {TRIED_WITH}" in result.stderr


@pytest.mark.parametrize("is_parsed", [True, False])
def test_a_message_whose_sender_cannot_be_checked_is_refused(is_parsed):
    async def flower(*_):
        passed.append(True)

    async def send(event):
        sent.append(event)

    passed, sent = [], []
    state = {"protobuf_request": PushMessagesRequest()} if is_parsed else {}
    scope = {"type": "http", "path": "/v1/fleet/push-messages", "state": state}
    asyncio.run(OwnRepliesOnly(flower)(scope, None, send))
    assert bool(passed) == is_parsed
    assert [event["status"] for event in sent[:1]] == ([] if is_parsed else [401])
