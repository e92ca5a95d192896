import gzip
import re
import unicodedata

import numpy as np
import pytest
from helpers import ROOT, close, configured
from hypothesis import given
from hypothesis import strategies as st

from common.errors import InputError
from common.settings import Channel
from common.wireless import table
from common.wireless.floor import read_layout
from common.wireless.trace import read_trace
from relayfl.planning import plan_report
from server.scenario import load_scenario

LAYOUT = "name,x_m,y_m\nES,0,0\nPresse à chaud,-10.5,3\nÖfen,20.25,-4\n"
LINKS = "from,to,gain_db\nPresse à chaud,ES,-80.5\nÖfen,ES,-120.25\nÖfen,Presse à chaud,-70\n"
GRENOBLE = ROOT.parent / "shared/measured/grenoble.k7.gz"


def with_header(text, change):
    header, _, rest = text.partition("\n")
    return f"{change(header)}\n{rest}"


FORMS = {
    "clean": lambda t: t.encode(),
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf16": lambda t: t.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf16 without a mark": lambda t: t.encode("utf-16-be"),
    "cp1252": lambda t: t.encode("cp1252"),
    "old mac line ends": lambda t: t.replace("\n", "\r").encode(),
    "decimal commas": lambda t: t.replace(",", ";").replace(".", ",").encode(),
    "quoted decimal commas": lambda t: re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', t).encode(),
    "separator line": lambda t: ("sep=;\n" + t.replace(",", ";")).encode(),
    "title": lambda t: ("Hall 3, survey of May\n,,\n" + t).encode(),
    "empty rows": lambda t: t.replace("\n", "\n\n,,\n").encode(),
    "empty columns": lambda t: t.replace("\n", ",,\n").encode(),
    "header case": lambda t: with_header(t, str.upper).encode(),
    "header units": lambda t: with_header(t, lambda h: re.sub(r"_(\w+)", r" (\1)", h)).encode(),
    "spaces": lambda t: t.replace(",", " , ").encode(),
    "unicode minus": lambda t: t.replace("-", "−").encode(),
    "decomposed accents": lambda t: unicodedata.normalize("NFD", t).encode(),
    "repeated row": lambda t: (t + t.splitlines()[-1]).encode(),
    "gzip": lambda t: gzip.compress(t.encode()),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "file.csv").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return str(tmp_path / "file.csv")

    return save


def links(path, **options):
    return read_trace(Channel(name="measured", file=path, **options))


def gains_db(trace, round_=1):
    with np.errstate(divide="ignore"):
        return 10 * np.log10(trace.gain(np.arange(len(trace.names)), round_))


@pytest.mark.parametrize("form", FORMS)
def test_layout_forms(form, saved):
    floor = read_layout(saved(FORMS[form](LAYOUT)))
    assert floor.names == ("Presse à chaud", "Öfen")
    assert floor.position_m.tolist() == [[-10.5, 3, 0], [20.25, -4, 0], [0, 0, 0]]


@pytest.mark.parametrize("form", FORMS)
def test_link_forms(form, saved):
    trace = links(saved(FORMS[form](LINKS)))
    assert trace.names == ("Presse à chaud", "Öfen")
    close(gains_db(trace), [[-np.inf, -70, -80.5], [-70, -np.inf, -120.25]])


def test_a_guessed_code_page_is_announced_and_can_be_set(saved, caplog):
    path = saved("name,x_m,y_m\nES,0,0\nПресс,1,1\n".encode("cp1251"))
    read_layout(path)
    assert "cp1252" in caplog.text
    assert read_layout(path, "cp1251").names == ("Пресс",)


@pytest.mark.parametrize(
    ("row", "complaint"),
    [
        ("B,ES,95", "line 5: a gain of 95 dB is not negative"),
        ("Öfen,ES,-100", "line 5: Öfen to ES was already given as -120.25"),
        ("B,ES,NaN", "line 5: gain_db is 'NaN'"),
        ("B,ES,", "line 5: gain_db is ''"),
        ("B,ES,-1e999", "line 5: gain_db"),
        ("B,ES,-95,5", "line 5: more cells"),
        ("B,B,-50", "line 5: a link from 'B' to itself"),
        ("B,es,-50", "line 5: 'es' and 'ES' look alike"),
        ("B,ＥＳ.,-50", "line 5: 'ＥＳ.' and 'ES' look alike"),
        (",ES,-50", "line 5: from must be"),
    ],
)
def test_doubtful_links_name_the_line(row, complaint, saved):
    with pytest.raises(InputError, match=re.escape(f"file.csv, {complaint}")):
        links(saved(LINKS + row))


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (LAYOUT.replace("ES,", "AP,"), "lines 1-4: no row is named ES"),
        (LAYOUT + "Öfen,1,1", "line 5: 'Öfen' already has another position"),
        (LAYOUT + "Total,9.75,-1", "line 5: 'Total' looks like a spreadsheet's total"),
        (LAYOUT + "B,nan,1", "line 5: x_m is 'nan'"),
        ("name;x_m;y_m\nES;0,5;0\nB;1.250;1", "line 3: x_m is 1.250, but other numbers"),
        ("name,x_ft,y_ft\nES,0,0", "line 1: no header with the columns name,x_m,y_m"),
        ("name,x_m,y_m\nES,0,0", "line 2: no node besides"),
        ("", "line 1: no header"),
    ],
)
def test_doubtful_layouts_name_the_line(text, complaint, saved):
    with pytest.raises(InputError, match=re.escape(f"file.csv, {complaint}")):
        read_layout(saved(text))


def test_links_without_the_server(saved):
    with pytest.raises(InputError, match="lines 1-4: no node is named 'ES'"):
        links(saved(LINKS.replace("ES", "AP")))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_size_limit_counts_unpacked_bytes(pack, saved, monkeypatch):
    monkeypatch.setattr(table, "MAX_FILE_BYTES", 10**6)
    with pytest.raises(InputError, match="over the limit of 1 MB"):
        links(saved(pack(LINKS.encode() + b"\n" * 10**6)))


def test_directions_rounds_and_absent_links(saved):
    text = "from,to,gain_db,round\nA,B,-60,\nB,A,-65,\nES,A,-70,1\nA,ES,-75,3\nB,ES,-90,3\n"
    trace, none = links(saved(text)), -np.inf
    for round_ in (1, 2, 4):
        close(gains_db(trace, round_), [[none, -60, -70], [-65, none, none]])
    close(gains_db(trace, 3), [[none, -60, -75], [-65, none, -90]])


def test_k7_gain_is_mean_rssi_less_the_transmit_power(saved):
    text = (
        '{"location": "test", "node_count": 3}\n'
        "datetime,src,dst,channel,mean_rssi,pdr,tx_count\n"
        "t,1,0,11,-70,1.0,100\nt,1,0,12,-80,0.5,100\nt,1,0,13,,0,100\nt,2,0,11,,0,100\n"
    )
    trace = links(saved(gzip.compress(text.encode())), server="0", tx_power_dbm=3)
    assert trace.names == ("1", "2")
    close(gains_db(trace)[:, -1], [-78, -np.inf])


@pytest.mark.parametrize("scheduler", ["paper", "optimal"])
def test_three_hops_away_is_unreachable(scheduler, saved):
    path = saved("from,to,gain_db\nA,ES,-80\nB,A,-80\nC,B,-80\n")
    settings = configured(channel__name="measured", channel__file=path, scheduler__name=scheduler)
    nodes = plan_report(load_scenario(settings))["nodes"]
    assert [(n["status"], n["parent"]) for n in nodes] == [
        ("relay", "ES"),
        ("child", "A"),
        ("unreachable", None),
    ]


@pytest.mark.skipif(not GRENOBLE.exists(), reason="the Grenoble trace is not part of the project")
@pytest.mark.parametrize(
    ("scheduler", "expected"), [("paper", 19), ("optimal", 19), ("one_hop", 10)]
)
def test_grenoble(scheduler, expected):
    settings = configured(
        channel__name="measured",
        channel__file=str(GRENOBLE),
        channel__server=0,
        scheduler__name=scheduler,
    )
    assert plan_report(load_scenario(settings))["participants"] == expected


PIECES = st.sampled_from(
    [b",", b";", b'"', b"\n", b"\r", b"\0", b"\xff\xfe", b"-", b"ES", b"9" * 400]
)


@given(st.lists(st.tuples(st.integers(0, 90), PIECES | st.binary(max_size=3)), max_size=5))
def test_damaged_files_are_read_or_refused(tmp_path_factory, edits):
    path = tmp_path_factory.getbasetemp() / "fuzzed.csv"
    for text, read in ((LAYOUT, read_layout), (LINKS, links)):
        content = text.encode()
        for place, piece in edits:
            content = content[:place] + piece + content[place + 1 :]
        path.write_bytes(content)
        try:
            assert read(str(path)).names
        except InputError as error:
            assert "fuzzed.csv" in str(error)
