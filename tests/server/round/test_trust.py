"""A relay that keeps failing. m2, m3 and m4 can go through m0, or through m1 at 3 dB less."""

from dataclasses import replace

import pytest
from flwr.serverapp.strategy import FedAvg
from foreign import Federation, initial, plain_reply
from harness import events, play_locally, prepared

import relayfl
from common.protocol.flower_records import from_content, to_content
from common.protocol.messages import Reply, pack, unpack
from relayfl.terminal.advice import relay_advice
from server.records.folder import RunFolder

LINKS = "from,to,gain_db\nm0,ES,-80\nm1,ES,-83\n" + "".join(
    f"m{child},m0,-80\nm{child},m1,-83\n" for child in (2, 3, 4)
)


@pytest.fixture
def floor(tmp_path):
    (tmp_path / "links.csv").write_text(LINKS)
    words = ["channel=measured", f"channel.file={tmp_path}/links.csv", "scheduler=optimal"]
    return [*words, "report.compare=false"]


@pytest.fixture
def begun(floor, small, tmp_path):
    kept = [word for word in small if not word.startswith(("network.nodes", "rounds"))]
    return lambda name, rounds: prepared(tmp_path / name, *kept, *floor, f"rounds={rounds}")


def as_relay(links, name="m0"):
    return sorted({row["round"] for row in links if row["parent"] == name})


def turns(nodes, name):
    return sum(row["node"] == name and row["status"] == "aggregated" for row in nodes)


def raising(order, work):
    assert order.name != "m0", "a sensor is unplugged"
    return work()


@pytest.mark.parametrize(
    ("last_failure", "tries"), [(20, [1, 2, 3, 8, 17]), (10, [1, 2, 3, 8, *range(12, 21)])]
)
def test_under_the_wrapper_it_is_tried_now_and_then_and_returns_if_it_recovers(
    last_failure, tries, floor, tmp_path, monkeypatch
):
    def reply(content, node):
        assert node or content["config"]["server-round"] > last_failure, "no sensor log"
        return plain_reply(content, node)

    monkeypatch.setattr("relayfl.report.page.write_run_report", lambda folder: None)
    strategy = relayfl.OverRelays(FedAvg(fraction_evaluate=0), [*floor, f"out={tmp_path}/run"])
    strategy.start(Federation(5, reply), initial(), 20)
    run = relayfl.load(tmp_path / "run")
    assert as_relay(run.links) == tries
    assert turns(run.nodes, "m3") == 20 - sum(number <= last_failure for number in tries)
    said = [(row["round"], row["message"]) for row in run.events]
    assert (1, "the relay m0 failed, and cut off m2, m3, m4") in said
    assert (3, "m0 keeps failing, and may not relay until round 8") in said
    assert ((11, "m0 works again, and may relay") in said) == (last_failure == 10)


def test_in_our_own_run_it_is_named_and_a_resumed_run_remembers_it(begun):
    whole = play_locally(begun("whole", 9), meddle=raising)
    nodes, links = whole.rows("nodes"), whole.rows("links")
    assert as_relay(links) == [1, 2, 3, 8] and turns(nodes, "m2") == 5
    (advice,) = relay_advice(nodes, links)
    assert advice.startswith("The relay m0 failed in 4 rounds, and cut off m2, m3, m4.")

    config = play_locally(begun("broken", 4), meddle=raising).path / "config.yaml"
    config.write_text(config.read_text().replace("rounds: 4", "rounds: 9"))
    assert play_locally(RunFolder(config.parent), meddle=raising).rows("links") == links


def test_a_relay_that_trains_but_hears_nobody_is_distrusted_too(begun):
    def deaf(order, work):
        message = work()
        if order.name == "m0":
            reply = unpack(Reply, from_content(message.content))
            message.content = to_content(pack(replace(reply, heard=())))
        return message

    folder = play_locally(begun("run", 9), meddle=deaf)
    assert as_relay(folder.rows("links")) == [1, 2, 3, 8] and "the relay m0" in events(folder)


def test_a_run_of_an_older_format_goes_on_trusting(begun):
    config = begun("run", 5).path / "config.yaml"
    text = config.read_text().replace("format_version: 3", "format_version: 2")
    config.write_text(text.replace("  distrusts_relays: true\n", ""))
    folder = play_locally(RunFolder(config.parent), meddle=raising)
    assert as_relay(folder.rows("links")) == [1, 2, 3, 4, 5]
