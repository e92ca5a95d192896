import gzip
import io
import re
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pytest
from helpers import ROOT, close, configured
from hypothesis import given
from hypothesis import strategies as st

from common.errors import InputError
from common.settings import Channel
from common.tables import opening
from common.wireless.floor import layout as layouts
from common.wireless.floor.links_file import read_trace
from relayfl.planning import plan_report
from server.round.scenario import load_scenario

LAYOUT = "name,x_m,y_m\nES,0,0\nPresse à chaud,-10.5,3\nÖfen,20.25,-4\n"
LINKS = "from,to,gain_db\nPresse à chaud,ES,-80.5\nÖfen,ES,-120.25\nÖfen,Presse à chaud,-70\n"
MATRIX = ",A,B,ES\nA,0,-60,-80\nB,-70,0,\nES,,,0\n"
K7 = '{"txpower": 3}\nsrc dst rssi pdr\nA ES -70 1\nA ES None 0\nB A -60 .5\n'
MEASURED = ROOT.parent / "shared/measured"
GRENOBLE = MEASURED / "grenoble.k7.gz"


def read_layout(path, encoding=None):
    return layouts.read_layout(configured(network__layout=path, file_encoding=encoding))


def with_header(text, change):
    header, _, rest = text.partition("\n")
    return f"{change(header)}\n{rest}"


def spaced(text):
    return text.replace("Presse à chaud", '"Presse à chaud"').replace(",", " \t ")


def typed(text):
    rows = (line.split(",") for line in text.splitlines())
    return [[float(cell) if cell[-1].isdigit() else cell for cell in row] for row in rows]


def workbook(change=lambda book: None, **sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    change(book)
    book.save(file)
    return file.getvalue()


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
    "between spaces": lambda t: spaced(t).encode(),
    "header as a comment": lambda t: ("# " + spaced(t) + "# the end\n").encode(),
    "repeated header": lambda t: (t + t).encode(),
    "workbook": lambda t: workbook(Notes=[["May"]], Hall=[["Hall 3"], [], *typed(t)]),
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
        ("B,ES,", "line 5: gain_db is empty"),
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
        (LAYOUT.replace("ES,", "AP,"), "lines 1-4: no row is named 'ES'"),
        (LAYOUT + "Öfen,1,1", "line 5: 'Öfen' already has another position"),
        (LAYOUT + "Total,9.75,-1", "line 5: 'Total' looks like a spreadsheet's total"),
        (LAYOUT + "B,nan,1", "line 5: x_m is 'nan'"),
        ("name;x_m;y_m\nES;0,5;0\nB;1.250;1", "line 3: x_m is '1.250', but other numbers"),
        ("name,x_px,y_px\nES,0,0", "line 1: no header with the columns name,x_m,y_m"),
        ("name,x_mm,y_mm\n,m,m\nES,0,0", "line 2: x_mm is given both in mm and in m"),
        ("name,x,y\n,px,m\nES,0,0", "line 2: x is in 'px', an unknown unit"),
        ("name;x_mm;y_mm\nES;0;800\nB;12,500;1", "line 3: x_mm is '12,500', but that may be"),
        ("name x y\nES 0 0\npress 1 5 5", "line 3: 4 cells between spaces where 3"),
        ("name,lat,lon\nES,139.7,35.6", "line 2: longitude and latitude must be"),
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
    monkeypatch.setattr(opening, "MAX_FILE_BYTES", 10**6)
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


@pytest.mark.skipif(not GRENOBLE.exists(), reason="the Grenoble trace is not part of the project")
def test_grenoble_over_links_that_deliver_half():
    gain = links(str(GRENOBLE), server="0", min_pdr=0.5).gain(np.arange(49), 1)
    reached, counts = np.arange(50) == 49, []
    for _ in range(6):
        reached[:49] |= (gain[:, reached] > 0).any(axis=1)
        counts.append(reached.sum() - 1)
    assert counts == [9, 14, 25, 35, 42, 48]


@pytest.mark.skipif(not MEASURED.exists(), reason="the surveys are not part of the project")
@pytest.mark.parametrize(
    ("site", "server", "node", "nodes", "gain_db"),
    [("ble_office", "sensor10", "p1", 92, -78.3), ("rti_basement", "n2", "n1", 9, -62.93)],
)
def test_real_surveys_load_unchanged(site, server, node, nodes, gain_db):
    settings = configured(
        channel__name="measured",
        channel__file=str(MEASURED / site / "links.csv"),
        network__layout=str(MEASURED / site / "layout.csv"),
        channel__server=server,
    )
    scenario = load_scenario(settings)
    assert scenario.site.floor.position_m.shape == (nodes + 1, 3)
    close(gains_db(scenario.site.trace)[scenario.names.index(node), -1], gain_db)


@pytest.mark.parametrize(
    "text",
    [
        "ID,X (mm),Y (mm),Z\nES,0,0,0\nA,3048,6096,1524",
        "Node ID;PosX [ft];PosY [ft];Height [cm]\nES;0;0;0\nA;10;20;152,4",
        "mac,x,y,z\n-,[cm],[cm],[in]\nES,0,0,0\nA,304.8,609.6,60",
        "name X (ft) Y (ft) Z (ft)\nES 0 0 0\nA 10 20 5",
        "name x y z\n     ft ft ft\nES 0 0 0\nA 10 20 5",
        "name,x,y,z,unit\nES,0,0,0,m\nA,10,20,5,ft",
        "label,x,y,z\nES,0 m,0 m,0 m\nA,10 ft,6096mm,1.524 m",
        "name,id,x,y,z\ngateway,ES,0,0,0\npress,A,3.048,6.096,1.524",
    ],
)
def test_units_and_names_as_people_write_them(text, saved):
    floor = read_layout(saved(text))
    assert floor.names == ("A",)
    close(floor.position_m[0], [3.048, 6.096, 1.524])


def test_degrees_become_metres(saved):
    """At 60° on WGS 84, a degree is 111,412 m of latitude and 55,800 m of longitude."""
    floor = read_layout(saved("id,Lat,Long,alt\nES,60° N,10° W,4\nA,60.001,-9.998,2"))
    close(floor.position_m[0], [111.6, 111.412, 2], 1e-4)


@pytest.mark.parametrize(
    ("length", "refused", "cause"),
    [(0.001, True, "degrees"), (0.3, False, "x_km"), (9000, False, "x_cm"), (9e4, True, "x_mm")],
)
def test_an_unlikely_extent_names_the_unit(length, refused, cause, saved, caplog):
    path = saved(f"name,x,y\nES,0,0\nA,{length},0")
    if refused:
        with pytest.raises(InputError, match=f"the floor measures .*{cause}"):
            read_layout(path)
    else:
        assert read_layout(path).position_m[0, 0] == length and cause in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "Sender,Receiver,Path loss (dB)\nA,ES,80\nB,A,70\nA,B,60",
        "TxID,RxID,RSSI,TxPower\nA,ES,-70,8\nA,ES,-82,0\nA,ES,None,0\nB,A,-70,0\nA,B,-60 dBm,0",
        "RSSI from tx to rx\ntx rx rssi\nA ES -80\nB A -70\nA B -60",
        "src,dst,channel,gain\nA,ES,1,-79\nA,ES,1,-79\nA,ES,2,-81\nB,A,1,-70\nA,B,1,-60",
        ",A,B,ES\nA,0,-60,-80\nB,-70,0,\nES,,,0",
        "path loss;ES;B;A\nB;NaN;-;70\nA;80;60;-",
        "rx/tx,A,B,ES\nA,,-70,\nB,-60,,\nES,-80,-inf,",
        "A B ES\nA 0 60 80\nB 70 0 0\nES 80 0 0",
    ],
)
def test_links_as_people_write_them(text, saved):
    trace = links(saved(text))
    assert trace.names == ("A", "B")
    close(gains_db(trace), [[-np.inf, -60, -80], [-70, -np.inf, -np.inf]])


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("a,b,snr\nA,ES,3", "from,to,gain_db .* The header found is 'a', 'b', 'snr'"),
        ("tx,rx,loss\nA,ES,0.3", "no header"),
        ("tx,rx,path_loss\nA,ES,-80", "a path loss is positive"),
        ("tx,rx,rssi\nA,ES,0", "placeholder"),
        ("time,from,to,gain_db\n1,A,ES,-70\n1,A,ES,-71", "line 3: A to ES was already given"),
        (",A,ES\nA,,0.9\nES,0.8,", "0.9 may be no gain"),
        ("distance,A,ES\nA,,60\nES,60,", "60 may be no gain"),
        (",A,ES\nA,,-60\nES,60,", "not negative"),
        (",A,ES\nA,,-60\nES,-60,\nB,-50,-50", "'B' names a row"),
        ('{"txpower": [0, 3]}\nsrc,dst,mean_rssi\nA,ES,-70', "set channel.tx_power_dbm"),
    ],
)
def test_links_that_could_mean_something_else_are_refused(text, complaint, saved):
    with pytest.raises(InputError, match=complaint):
        links(saved(text))


@pytest.mark.parametrize("scale", [1, 100])
def test_delivery_ratios_weigh_by_packets_and_a_poor_direction_borrows_nothing(scale, saved):
    rows = [("A,ES,-80", 0.9, 100), ("A,ES,None", 0, 300), ("ES,A,-70", 1, 9), ("ES,B,-75", 0.6, 9)]
    text = "src,dst,rssi,pdr,tx_count\n" + "".join(f"{a},{b * scale},{c}\n" for a, b, c in rows)
    close(links(saved(text)).pdr(np.arange(2), 1)[:, -1], [0.225, 0.6])
    close(gains_db(links(saved(text), min_pdr=0.5))[:, -1], [-np.inf, -75])
    with pytest.raises(InputError, match="no pdr column"):
        links(saved(LINKS), min_pdr=0.5)


def test_one_workbook_holds_both_tables_and_names_stay_as_shown(saved):
    def two_decimals(book):
        book["Floor"]["A3"].number_format = book["Links"]["A2"].number_format = "0.00"

    floor = [["id", "x", "y"], ["ES", 0, 0], [2.1, 10.125, 0], [7, 0, 5]]
    path = saved(
        workbook(two_decimals, Floor=floor, Links=[["tx", "rx", "rssi"], [2.1, "ES", -70]])
    )
    assert read_layout(path).names == ("2.10", "7") and links(path).names == ("2.10",)


@pytest.mark.parametrize("rows", [[["x" * 30_000]] * 40, [[n] for n in range(30_000)]])
def test_a_workbook_past_the_limit_is_refused(rows, saved, monkeypatch):
    monkeypatch.setattr(opening, "MAX_FILE_BYTES", 10**6)
    content = workbook(Links=rows)
    assert len(content) < 10**6
    with pytest.raises(InputError, match="over the limit of 1 MB"):
        links(saved(content))


def test_other_archives_are_refused(saved):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("links.csv", LINKS)
    for content in (file.getvalue(), b"\xd0\xcf\x11\xe0 old", workbook(Links=typed(LINKS))[:-99]):
        with pytest.raises(InputError, match=r"not a readable \.xlsx"):
            links(saved(content))


PIECES = st.sampled_from(
    [b",", b";", b'"', b"\n", b"\r", b"\0", b"\xff\xfe", b"-", b"ES", b"9" * 400]
)


@given(st.lists(st.tuples(st.integers(0, 90), PIECES | st.binary(max_size=3)), max_size=5))
def test_damaged_files_are_read_or_refused(tmp_path_factory, edits):
    path = tmp_path_factory.getbasetemp() / "fuzzed.csv"
    for text, read in ((LAYOUT, read_layout), (LINKS, links), (MATRIX, links), (K7, links)):
        content = text.encode()
        for place, piece in edits:
            content = content[:place] + piece + content[place + 1 :]
        path.write_bytes(content)
        try:
            assert read(str(path)).names
        except InputError as error:
            assert "fuzzed.csv" in str(error)
