import csv
import gzip
import json
import re
import subprocess
import sys

import numpy as np
import pytest
import yaml
from helpers import COMMAND, ROOT, cli, close, relayfl

from common.errors import InputError
from common.settings import Settings, flat
from common.wording import at_most, si
from relayfl import plan
from relayfl.config.compose import compose_settings

EXAMPLE = ROOT / "examples/strongest_relays.py"


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("run netwrok.nodes=5", "netwrok.nodes; did you mean network.nodes=?"),
        ("plan experiment=factory", "did you mean +experiment=?"),
        ("plan --rounds 5", "did you mean rounds=5?"),
        ("plan --nodes=5", "did you mean network.nodes=5?"),
        ("plan seed 3", "did you mean seed=3?"),
        ("plan model.args.width=3", "did you mean +model.args.width=?"),
        ("plan +train.epoch=3", "did you mean train.epochs=?"),
        ("run network.nodes=0", "network.nodes"),
        ("run data.folder=nowhere", "data.folder"),
        ("run network.nodes=5 network.candidates=6", "network.candidates"),
        ("run runtime.ray_address=127.0.0.1", "runtime.ray_address"),
        ("plan scheduler=best", "scheduler/best"),
        ("plan network.layout=floor.csv", "floor.csv"),
        ("testbed network.nodes=500", "network.nodes"),
        ("study everything", "choose all"),
        ("study csi study.draws=0", "study.draws"),
        ("resume .", "config.yaml"),
        ("report .", "holds no run"),
    ],
)
def test_bad_input_exits_2_with_one_line_and_leaves_nothing(words, named, tmp_path):
    result = cli(*words.split(), cwd=tmp_path)
    assert (result.returncode, result.stdout) == (2, "")
    assert named in result.stderr and result.stderr.count("\n") == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "override",
    [
        "+radio.colour=red",
        "radio.bandwidth_hz=-1",
        "radio.max_power_dbm=nan",
        "uplink.deadline_ms=500",
        "uplink.payload_bits=lots",
        "rounds=1.5",
        "rounds=true",
        "seed=-1",
        "scheduler.power=fast",
        "channel.file=links.csv",
        "scheduler.age_weight=1",
    ],
)
def test_a_bad_setting_is_named(override):
    with pytest.raises(InputError, match=override.lstrip("+").partition("=")[0]):
        compose_settings([override])


@pytest.mark.parametrize(
    ("words", "limit"),
    [
        ("network.nodes=1000000000", "10000"),
        ("network.nodes=10000", "limit of 2000"),
        ("channel=measured channel.file=bomb.gz", "limit of 50 MB"),
        ("model.hidden=65536 model.conv2=4096", "limit of 256 MB"),
        ("model.hidden=20000 network.nodes=2000", "limit of 4 GB"),
    ],
)
@pytest.mark.long
def test_past_a_limit_it_refuses_within_1_5_gb(words, limit, small, tmp_path):
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(bytes(10**7)) * 400)  # 4 GB unpacked
    capped = "-c", 'ulimit -d 1500000 && exec "$@"', "-", COMMAND
    result = relayfl(*capped, "run", *small, *words.split(), cwd=tmp_path, command="sh")
    assert result.returncode == 2 and limit in result.stderr


def test_plan_as_json_without_the_heavy_imports(tmp_path):
    words = "plan", "scheduler=optimal", "json=true", "network.candidates=40"
    result = relayfl(*words, cwd=tmp_path, env={"PYTHONPROFILEIMPORTTIME": "1"})
    imported = set(re.findall(r"\| +(\w+)", result.stderr))
    assert "numpy" in imported and not imported & {"torch", "flwr", "cvxpy", "scipy", "matplotlib"}
    report = json.loads(result.stdout)
    assert (
        report["participants"] == sum(node["parent"] is not None for node in report["nodes"]) == 40
    )
    close(report["energy_j"], sum(n["power_w"] * n["airtime_s"] for n in report["nodes"]))
    assert 0 < report["energy_bound_j"] <= report["energy_j"] and report["solve_s"] > 0
    assert not list(tmp_path.iterdir())


@pytest.mark.long
def test_parallel_jobs_name_themselves_on_every_line(tmp_path):
    words = "plan", "-m", "network.nodes=4,-1", "scheduler=optimal", "channel.tx_power_dbm=3"
    result = cli(*words, "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", cwd=tmp_path)
    assert "job 0: warning: No effect" in result.stderr
    assert "job 1: error: network.nodes=-1" in result.stderr


def test_plan_as_a_table_and_a_picture(tmp_path):
    (tmp_path / "floor.csv").write_text("name,x_m,y_m\nES,0,0\n[red]$\\x$,10,0\nB,40,0\n")
    result = cli("plan", "network.layout=floor.csv", "draw=floor.png", cwd=tmp_path)
    assert "[red]$\\x$" in result.stdout and "2 of 2 nodes take part" in result.stdout
    assert (tmp_path / "floor.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("launcher", ["basic", "joblib"])
@pytest.mark.long
def test_a_sweep_ends_with_a_table_and_survives_a_failed_job(launcher, tmp_path):
    words = "plan", "network.nodes=4,-1,7", "-m", "scheduler=optimal", "out=sweep"
    result = cli(*words, f"hydra/launcher={launcher}", cwd=tmp_path)
    rows = list(csv.DictReader((tmp_path / "sweep/sweep.csv").read_text().splitlines()))
    assert [(r["network.nodes"], r["status"], r["participants"]) for r in rows] == [
        ("4", "ok", "4"),
        ("-1", "failed", ""),
        ("7", "ok", "7"),
    ]
    assert result.returncode == 2 and len(result.stdout.splitlines()) == 4
    assert "job 0: network.nodes=4 scheduler=optimal\n" in result.stderr
    assert "never overwritten" in cli(*words, cwd=tmp_path).stderr


def test_a_bound_is_rounded_up():
    assert [at_most(share) for share in (0.002301, 1e-9)] == ["at most 0.24%", "at most 0.01%"]


def test_plan_from_an_array():
    gain_db = np.array([[0, -70, -80], [-np.inf, 0, -130]])
    report = plan(gain_db, ["scheduler=optimal"])
    assert [(n["parent"], round(n["gain_db"])) for n in report["nodes"]] == [
        ("ES", -80),
        ("S0", -70),
    ]
    for bad, complaint in ((-gain_db, r"gain_db\[0, 1\] is 70"), (gain_db[0], "shape")):
        with pytest.raises(InputError, match=complaint):
            plan(bad)


def test_the_example_scheduler_plans_and_trains_and_is_the_one_in_the_docs(play):
    folder = play(f"scheduler.function={EXAMPLE}:strongest_relays", "rounds=1")
    assert {link["parent"] for link in folder.rows("links")} == {"ES", "S2"}
    assert EXAMPLE.read_text().split('"""\n\n', 1)[1] in (ROOT / "docs/schedulers.md").read_text()


@pytest.mark.parametrize(
    ("body", "complaint"),
    [
        ("return 1 / 0", "line 3: ZeroDivisionError"),
        ("return 1", "not a Plan"),
        ("return relayfl.plan_tree([0], s, t)", "form a loop"),
    ],
)
def test_a_faulty_scheduler_is_blamed(body, complaint, tmp_path):
    (tmp_path / "server.py").write_text(f"import relayfl\ndef mine(s, t):\n    {body}\n")
    with pytest.raises(InputError, match=complaint):
        plan([[0, -80]], [f"scheduler.function={tmp_path}/server.py:mine"])


def test_the_library_works_beside_the_users_own_modules(tmp_path):
    for name in ("server", "client", "common"):
        (tmp_path / f"{name}.py").write_text("OWNER = 'user'\n")
    script = (
        "import common, relayfl\n"
        "print(relayfl.plan([[0, -80]])['participants'])\n"
        "import server\nprint(common.OWNER, server.OWNER)\n"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path) == b"1\nuser user\n"
    )
    result = relayfl(
        "-m", "relayfl", "plan", "scheduler=optimal", cwd=tmp_path, command=sys.executable
    )
    assert "50 of 50 nodes" in result.stdout


def test_the_key_tables_are_in_step_with_the_settings():
    manual = (ROOT / "docs/configuration.md").read_text().partition("## Keys")[2]
    assess = yaml.safe_load((ROOT / "conf/assess.yaml").read_text())["assess"]
    defaults = flat(Settings()) | {f"assess.{key}": value for key, value in assess.items()}
    documented = {}
    for keys, values in re.findall(r"^\| (`.*?) \| (.*?) \|", manual, re.MULTILINE):
        keys, values = re.findall(r"`([\w.]+)`", keys), values.replace("`", "").split(", ")
        documented |= zip(
            keys, values if len(values) == len(keys) else values[:1] * 9, strict=False
        )
    assert documented.keys() == defaults.keys()
    for key, value in defaults.items():
        if isinstance(value, int | float) and not isinstance(value, bool):
            assert float(documented[key]) == value, key
        elif value is not None:  # what an unset key means may be given in words
            assert yaml.safe_load(documented[key]) == value, key


def test_quantities_in_words():
    assert [si(v, "J") for v in (0, 1.834e-5, 0.9999, 3391e3)] == [
        "0 J",
        "18.3 µJ",
        "1 J",
        "3.39 MJ",
    ]
