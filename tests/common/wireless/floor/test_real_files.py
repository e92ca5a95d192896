"""Files and command lines as users have them, from the overrides to the plan."""

import csv
import logging
import os
import shutil

import pytest
from composing import compose_settings
from helpers import ROOT, cli, close, relayfl

from common.errors import InputError
from relayfl.planning import plan_report
from relayfl.terminal.advice import warn_of_poor_links
from server.round.scenario import load_scenario

FILES = ROOT / "tests/inputs/files"
K7 = "channel=measured channel.server=hub channel.file="
LINKS = "channel=measured channel.file="


@pytest.fixture
def plan(monkeypatch, caplog):
    monkeypatch.chdir(FILES)
    caplog.set_level(logging.INFO, "relayfl")

    def nodes(*words):
        report = plan_report(load_scenario(compose_settings(["scheduler=optimal", *words])))
        return {node["name"]: node for node in report["nodes"]}

    return nodes


@pytest.mark.parametrize(
    ("words", "gain_db", "said"),
    [
        (K7 + "k7_header_txpower.k7", -63, "-17 dBm (from its header)"),
        (K7 + "k7_header_txpower.k7 channel.tx_power_dbm=0", -80, "from channel.tx_power_dbm"),
        (K7 + "k7_self_link.k7 scheduler=one_hop", -71, "skipped 1 self-link"),
        (K7 + "k7_empty_ends.k7 channel.server=0", -70, "skipped 1 empty-ended row"),
        (K7 + "k7_no_json_line.csv", -71.5, "1 machine without positions; the ES is 'hub'; 1 m"),
        (LINKS + "links_rssi_header.csv", -71, "0 dBm (assumed"),
        (LINKS + "links_rssi_header.csv channel.tx_power_dbm=4", -75, "4 dBm"),
        (LINKS + "links_many_samples.csv", -73, "averaged 2 samples"),
        (LINKS + "links_one.csv channel.tx_power_dbm=4", -71, "tx_power_dbm has no effect"),
    ],
)
def test_the_first_nodes_gain(words, gain_db, said, plan, caplog):
    close(next(iter(plan(*words.split()).values()))["gain_db"], gain_db)
    assert said in caplog.text


@pytest.mark.parametrize(
    ("words", "statuses", "said"),
    [
        (K7 + "k7_low_pdr.k7", "relay child", "the relay kiln to ES (10%)"),
        (K7 + "k7_low_pdr.k7", "relay child", "channel.min_pdr=0.5"),
        (K7 + "k7_low_pdr.k7 channel.min_pdr=0.5", "child relay", "leaves out 1 link"),
        (K7 + "k7_dead_direction.k7", "unreachable direct", "2 machines"),
        (
            LINKS + "links_one.csv network.layout=layout_extra_node.csv",
            "direct unreachable",
            "no link for saw",
        ),
        ("network.layout=layout_mac_xyz.csv channel.server=aa-01", "direct", "on 12.5 m by 3 m"),
        ("network.layout=layout_spaces.txt", "direct", "on 12.5 m by 3 m"),
        ("network.layout=layout_units_row.csv", "direct", "on 20 m by 5 m"),
        ("network.nodes=1 channel.server=gateway", "direct", "No effect without network.layout"),
    ],
)
def test_who_takes_part(words, statuses, said, plan, caplog):
    assert [node["status"] for node in plan(*words.split()).values()] == statuses.split()
    assert said in caplog.text


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("layout_server_ignored.csv channel.server=gateway", "channel.server=gateway conflicts"),
        ("layout_server_ignored.csv channel.server=gatway", "did you mean 'gateway'"),
        ("layout_degrees.csv", "1.4 mm by 0.3 mm. If these are degrees"),
        ("layout_gateway.csv", "no row is named 'ES'; set channel.server"),
        ("layout_blank_z.csv", "line 3: z_m is empty; give the antenna's height"),
        (f"layout_spaces.txt {LINKS}links_one.csv", "'kiln' is only in"),
    ],
)
def test_refusals_name_the_cause(words, complaint, plan):
    with pytest.raises(InputError, match=complaint):
        plan(*f"network.layout={words}".split())


def test_a_run_records_the_delivery_ratio_of_its_links(play, caplog):
    folder = play(*f"{K7}{FILES}/k7_low_pdr.k7".split(), "scheduler=optimal")
    warn_of_poor_links(folder.rows("links"))
    assert "1 planned link: the relay kiln to ES (10%)" in caplog.text


@pytest.mark.parametrize("name", ["2.10", "007", "1e3", "true", "aa:01", "Öfen (2), Süd"])
def test_the_servers_name_is_text(name, plan, tmp_path):
    (tmp_path / "floor.csv").write_text(f'name,x,y\n"{name}",0,0\n2.1,9,9\n', "utf-8")
    assert list(plan(f"network.layout={tmp_path}/floor.csv", f"channel.server={name}")) == ["2.1"]


@pytest.mark.parametrize(
    "name",
    [
        *("~/floor.csv", "Süd.csv", "floor (2).csv", "a=b,c.csv", "[1]", "#3", "工場.csv", "2.10"),
        *('it\'s "it".csv', "'a'", "a\\,b\\", "${x}.csv", "all", "???", "~$a.csv", " a ", "str(a)"),
        os.fsdecode(b"S\xfcd.csv"),
    ],
)
def test_any_path_works(name, plan, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    shutil.copy(FILES / "plain.csv", tmp_path / name.removeprefix("~/"))
    assert list(plan(f"network.layout={name}")) == ["kiln"]


@pytest.mark.parametrize(
    ("value", "meant"),
    [("'a b'", "a b"), ("a\\,b", "a,b"), ("s${seed}", "s0"), ("ü${seed}", "ü0"), ("null", None)],
)
def test_hydras_own_syntax_keeps_working(value, meant, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert compose_settings([f"out={value}"]).out == (meant and str(tmp_path / meant))


def test_a_sweep_over_odd_paths_into_the_home_folder(tmp_path):
    for name in ("Süd (1).csv", "a,b.csv"):
        shutil.copy(FILES / "plain.csv", tmp_path / name)
    words = "network.layout=Süd (1).csv,'a,b.csv'", "-m", "scheduler=optimal", "out=~/Läufe #1"
    result = cli("plan", *words, cwd=tmp_path, env={"HOME": str(tmp_path / "home")})
    assert result.returncode == 0, result.stderr
    table = (tmp_path / "home/Läufe #1/sweep.csv").read_text("utf-8").splitlines()
    assert [row["network.layout"] for row in csv.DictReader(table)] == ["Süd (1).csv", "a,b.csv"]


@pytest.mark.long
def test_an_ascii_locale_and_a_quoted_home(tmp_path):
    (tmp_path / "Süd.csv").write_text("name,x_m,y_m\nTür,0,0\nÖfen,20,5\n", "utf-8")
    env = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "HOME": f"{tmp_path}/home"}
    words = "network.layout=Süd.csv", "channel.server=Tür", "draw='~/x.png'", "scheduler=optimal"
    result = relayfl("plan", *words, "radio.max_power_dbm=-25", cwd=tmp_path, env=env)
    assert result.returncode == 0 and "\\xd6fen" in result.stdout, result.stderr
    assert (tmp_path / "home/x.png").exists() and not (tmp_path / "~").exists()
    assert " uJ" in relayfl("plan", "scheduler=one_hop_max", cwd=tmp_path, env=env).stdout
