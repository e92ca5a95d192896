"""A link file may give measured rates in place of gains, in the units that iperf3 writes."""

import numpy as np
import pytest
from composing import compose_settings
from helpers import close

import relayfl
from common.errors import InputError
from common.wireless.site import load_site


@pytest.fixture
def words(tmp_path):
    def of(text):
        (tmp_path / "links.csv").write_text(text)
        return ["channel=measured", f"channel.file={tmp_path}/links.csv"]

    return of


@pytest.fixture
def site(words):
    return lambda text, *more: load_site(compose_settings([*words(text), *more]))


@pytest.mark.parametrize(
    "text",
    [
        "from,to,rate_mbps\na,ES,2.5",
        "from;to;Throughput (Mbit/s)\na;ES;2,5",
        "src,dst,goodput [kbit/s]\na,ES,2500",
        "from,to,Mb/s\na,ES,2.5",
        "FROM,TO,RATE_MBPS\na,ES,2.5",
        "from,to,bits_per_second\na,ES,2500000",
        "from,to,end.sum_received.bits_per_second\na,ES,2.5e6",
        "from,to,rate\n,,Gbit/s\na,ES,0.0025",
        "from,to,Transfer,Bitrate\na,ES,3 MBytes,4.2 Mbits/sec\na,ES,1 MBytes,800 Kbits/sec",
        "from,to,time,rate_mbps\na,ES,1,5\na,ES,2,0\na,a,2,900",
    ],
)
def test_every_spelling_gives_the_same_rate(text, site):
    found = site(text)
    assert found.has_rates
    close(found.trace.direct_gain(1), [2.5e6])


@pytest.mark.parametrize(
    ("heading", "cell"), [("Tempo (kbit/s)", "2500"), ("sum_sent.bits_per_second", "2500000")]
)
def test_a_named_column_keeps_its_unit(heading, cell, site):
    found = site(f"from,to,{heading}\na,ES,{cell}", f"channel.columns={{rate: '{heading}'}}")
    close(found.trace.direct_gain(1), [2.5e6])


def test_a_gain_comes_first_unless_the_rate_is_named(site, caplog):
    text = "from,to,gain_db,rate_mbps\na,ES,-70,3"
    close(site(text).trace.direct_gain(1), [1e-7])
    assert "ignoring the columns rate_mbps" in caplog.text
    close(site(text, "channel.columns={rate: rate_mbps}").trace.direct_gain(1), [3e6])


def test_a_pair_is_reciprocal_unless_a_direction_is_dead(site):
    trace = site("from,to,rate_mbps\nES,a,4\nb,a,2\nb,ES,0\nES,b,9").trace
    assert trace.gain(np.arange(2), 1).tolist() == [[0, 2e6, 4e6], [2e6, 0, 0]]


def test_a_machine_keeps_to_its_fastest_access_point(site):
    found = site("from,to,rate_mbps\na,ES,4\na,dock,9\nb,ES,3", "channel.server=[ES,dock]")
    assert found.has_rates and found.trace.direct_gain(1).tolist() == [9e6, 3e6]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from,to,rate_mbps\na,ES,1\nb,ES,-3", "line 3: rate_mbps is -3, which is negative"),
        ("from,to,rate_mbps\na,ES,94100000", "line 2: .* and 100 Gbit/s; check its unit"),
        ("from,to,bits_per_second\na,ES,0.25", "line 2: .* not between 1 bit/s"),
        ("from,to,rate_mbps\na,ES,inf", "line 2: .* not a finite number"),
        ("from,to,rate_mbps\na,ES,nan", "line 2: .* not a finite number"),
        ("from,to,rate_mbps\na,ES,", "line 2: rate_mbps is empty"),
        ("from,to,throughput\na,ES,5", "line 2: throughput is 5, without a unit"),
        ("from,to,rate (MB/s)\na,ES,5", "line 1: .* counts bytes"),
        ("from,to,rate\n,,MBps\na,ES,5", "line 1: .* counts bytes"),
        ("from,to,Bitrate\na,ES,5 MBytes/sec", "line 2: .* counts bytes"),
        ("from,to,rate_mbps\na,ES,5 kbit/s", "line 2: .* both in mbps and in kbits"),
        ("from,to,rate_mbps,round\na,ES,5,1.5", "line 2: round is 1.5"),
        ("Mbit/s,a,ES\na,,54\nES,54,", "line 2: this matrix seems to hold rates"),
    ],
)
def test_a_rate_that_cannot_be_true_is_refused_with_its_line(text, message, site):
    with pytest.raises(InputError, match=f"links.csv, {message}"):
        site(text)


def test_nothing_makes_gains_of_rates(words, site, tmp_path):
    text, layout = "from,to,rate_mbps\na,ES,5", tmp_path / "floor.csv"
    layout.write_text("name,x,y\nES,0,0\na,9,9")
    with pytest.raises(InputError, match="holds rates, from which channel=survey cannot predict"):
        site(text, "channel=survey", f"network.layout={layout}")
    with pytest.raises(InputError, match="holds measured rates, which have no gain"):
        relayfl.gains(words(text))
