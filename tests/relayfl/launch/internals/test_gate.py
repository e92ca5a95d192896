"""Our own SuperLink on loopback, called by a stranger, by a node and by the job."""

import os
import ssl
import subprocess
import sys
from base64 import b64encode
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import httpx
import pytest
from cryptography.hazmat.primitives.serialization import load_ssh_private_key
from fastapi.routing import iter_route_contexts
from flwr.proto import control_pb2, fleet_pb2, message_pb2, node_pb2, runtime_pb2
from flwr.supercore.constant import FLEET_HTTP_PUBLIC_KEY_HEADER, FLEET_HTTP_SIGNATURE_HEADER
from flwr.supercore.primitives.asymmetric import public_key_to_bytes, sign_message
from flwr.supercore.protobuf.constants import PROTOBUF_MEDIA_TYPE
from flwr.superlink.main import create_app
from helpers import configured

from common.errors import InputError
from common.protocol.credentials import SECRET, read_secret
from relayfl.launch.flower import SuperLink
from relayfl.launch.internals import WARNINGS_ROUTE
from relayfl.launch.internals.fleet import NODE_ROUTES
from relayfl.launch.internals.gate import NO_SECRET
from relayfl.launch.keys import make_keys
from relayfl.launch.processes import Processes
from relayfl.launch.scratch import scratch_folder
from relayfl.launch.testbed import Remote, check_testbed, start_secure_superlink

pytestmark = pytest.mark.flower
FAST_SUPERNODE = """
from datetime import UTC, datetime, timedelta
from flwr.supernode import node_auth_http_interceptor as signer
from relayfl.launch.internals.supernode import main
signer.now = lambda: datetime.now(UTC) + timedelta(seconds=9)
main()
"""


@contextmanager
def superlink(mode):
    with scratch_folder() as scratch, Processes(Path(scratch), Path(scratch, "log")) as processes:
        home = processes.home
        if mode == "testbed":
            _, address, keys = start_secure_superlink(processes, 2, 180)
            tls = ssl.create_default_context(cafile=keys / "job/ca.pem")
            tls.load_cert_chain(keys / "sn-0/cert.pem", keys / "sn-0/key.pem")
            url, secret = f"https://{address}", read_secret(keys / "job" / SECRET)
        else:
            make_keys(keys := home / "keys", 2)
            address = SuperLink(processes, ["--insecure", "--simulation"]).wait(180)
            url, tls, secret = f"http://{address}", True, read_secret(home / SECRET)
        with httpx.Client(base_url=url, verify=tls, trust_env=False, timeout=120) as client:
            job = {"authorization": f"Bearer {secret}"}
            yield SimpleNamespace(client=client, job=job, keys=keys, address=address, home=home)


@pytest.fixture(scope="module")
def testbed():
    with superlink("testbed") as link:
        yield link


@pytest.fixture(params=["testbed", "simulation"])
def link(request):
    if request.param == "testbed":
        yield request.getfixturevalue("testbed")
    else:
        with superlink("simulation") as link:
            yield link


def signed(folder, ahead_s=0):
    """A SuperNode's headers, and its public key."""
    key = load_ssh_private_key((folder / "supernode.key").read_bytes(), None)
    public = public_key_to_bytes(key.public_key())
    moment = (datetime.now(UTC) + timedelta(seconds=ahead_s)).isoformat()
    return {
        FLEET_HTTP_PUBLIC_KEY_HEADER: b64encode(public).decode(),
        FLEET_HTTP_SIGNATURE_HEADER: b64encode(sign_message(key, moment.encode())).decode(),
        "flwr-timestamp": moment,
    }, public


def call(link, path, request, headers):
    headers = headers | {"content-type": PROTOBUF_MEDIA_TYPE}
    return link.client.post(path, content=request.SerializeToString(), headers=headers)


def is_shut(answer):
    is_ours = answer.request.method == "HEAD" or NO_SECRET in answer.text
    return answer.status_code == 401 and is_ours


def test_only_the_jobs_secret_opens_the_routes_that_nodes_do_not_need(link):
    contexts = iter_route_contexts(create_app().routes)
    routes = {(method, route.path) for route in contexts for method in route.methods}
    assert {path for _, path in routes} > NODE_ROUTES and len(routes) > 70
    routes |= {("POST", "/v1/fleet/of-a-later-flower"), ("GET", WARNINGS_ROUTE)}
    wrong = {"authorization": "Bearer " + "0" * 64, "flwr-task-token": "0" * 256}
    for method, path in sorted(routes):
        # Without a body's type, Flower acts on none of these.
        stranger, guesser, node, job = (
            link.client.request(method, path, headers=headers)
            for headers in ({}, wrong, signed(link.keys / "sn-0")[0], link.job)
        )
        assert stranger.status_code == guesser.status_code == 401 and not is_shut(job), path
        if path not in NODE_ROUTES:
            assert is_shut(stranger) and is_shut(guesser) and is_shut(node), path
        elif link.client.base_url.scheme == "http":  # a simulation has no nodes to admit
            assert "does not know this key" in node.text, path

    make_keys(link.home / "other", 1)
    newcomer = signed(link.home / "other/sn-0")[1]
    for path, request in {
        "/v1/control/list-runs": control_pb2.ListRunsRequest(),
        "/v1/control/list-nodes": control_pb2.ListNodesRequest(),
        "/v1/control/register-node": control_pb2.RegisterNodeRequest(public_key=newcomer),
        "/v1/runtime/acquire-task": runtime_pb2.AcquireTaskRequest(),
    }.items():
        assert is_shut(call(link, path, request, signed(link.keys / "sn-0")[0]))
        assert call(link, path, request, link.job).status_code == 200, path
    assert "HTTP/1.1" not in (link.home / "log").read_text()


def test_flowers_command_line_gets_nowhere_with_the_public_certificate(testbed, tmp_path):
    (tmp_path / "config.toml").write_bytes((testbed.home / "flwr/config.toml").read_bytes())
    command = [Path(sys.executable).with_name("flwr"), "supernode", "list"]
    environment = os.environ | {"FLWR_HOME": str(tmp_path), "no_proxy": "*"}
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    assert result.returncode and NO_SECRET in result.stdout + result.stderr


def test_a_wrong_clock_is_named_to_the_node_the_superlink_and_the_job(testbed, caplog, tmp_path):
    def activate(ahead_s):
        headers, public = signed(testbed.keys / "sn-1", ahead_s)
        request = fleet_pb2.ActivateNodeRequest(public_key=public, heartbeat_interval=30)
        return call(testbed, "/v1/fleet/activate-node", request, headers)

    def told_to_job():
        caplog.clear()
        check_testbed(configured(network__nodes=2), Remote(testbed.address, testbed.keys / "job"))
        return caplog.text

    for ahead_s, words in ((8.4, " s ahead of the"), (-400, " s behind the")):
        answer = activate(ahead_s)
        assert answer.is_client_error and words in answer.text
        assert "the clock of sn-1 is" in answer.text and answer.json()["detail"] in told_to_job()
    keys = testbed.keys / "sn-1"
    flags = "--superlink", testbed.address, "--root-certificates", keys / "ca.pem"
    flags += "--auth-supernode-private-key", keys / "supernode.key"
    with Processes(tmp_path, tmp_path / "log") as processes:
        processes.start([sys.executable, "-c", FAST_SUPERNODE, *flags]).wait(120)
    assert "s ahead of the SuperLink's" in (tmp_path / "log").read_text()
    assert (testbed.home / "log").read_text().count("the clock of sn-1") == 1
    assert activate(4).status_code == 200 and "clock" not in told_to_job()
    assert "still signed on" in activate(0).text


def test_a_node_needs_its_private_key_and_sends_only_in_its_own_name(testbed):
    headers, public = signed(testbed.keys / "sn-0")
    request = fleet_pb2.ActivateNodeRequest(public_key=public, heartbeat_interval=30)
    unsigned = headers | {FLEET_HTTP_SIGNATURE_HEADER: b64encode(b"no").decode()}
    assert call(testbed, "/v1/fleet/activate-node", request, unsigned).status_code == 401
    answer = call(testbed, "/v1/fleet/activate-node", request, headers)
    node = node_pb2.Node(node_id=fleet_pb2.ActivateNodeResponse.FromString(answer.content).node_id)
    for sender in (node.node_id, 1):  # 1 is the SuperLink
        message = message_pb2.Message(metadata=message_pb2.Metadata(src_node_id=sender))
        request = fleet_pb2.PushMessagesRequest(node=node, messages_list=[message])
        answer = call(testbed, "/v1/fleet/push-messages", request, headers)
        assert ("its own name" in answer.text) == (sender == 1)


def test_a_job_with_the_wrong_keys_is_told_which(testbed, tmp_path):
    def check(folder):
        check_testbed(configured(network__nodes=2), Remote(testbed.address, folder))

    make_keys(tmp_path, 1)
    with pytest.raises(InputError, match=r"does not answer to --keys.*certificate"):
        check(tmp_path / "job")
    (tmp_path / "job/ca.pem").write_bytes((testbed.keys / "job/ca.pem").read_bytes())
    with pytest.raises(InputError, match=r"has another job\.secret"):
        check(tmp_path / "job")
