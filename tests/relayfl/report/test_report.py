import csv
import io
import re

import numpy as np
import pytest
from foreign import DEEP
from harness import prepared
from helpers import ROOT, close, configured
from rich.console import Console

from common.wording import si
from relayfl.planning import plan_report
from relayfl.report.floor_picture import floor_figure
from relayfl.report.page import report_on
from relayfl.terminal.console import progress_bar
from relayfl.terminal.summary import describe
from server.records.checkpoint import Checkpoint
from server.round.ledger import Ledger
from server.round.scenario import load_scenario

NAMES = ['<b>&"x', "=1+1", "</script><img src=x>", "'quoted", "12"]
SPENT_ON = ("radio", "compute", "overhead")


@pytest.fixture
def odd_names(play, tmp_path):
    with (tmp_path / "floor.csv").open("w", newline="") as file:
        rows = [(name, 20 + 15 * n, 9 * (n % 2)) for n, name in enumerate(NAMES)]
        csv.writer(file).writerows([("name", "x_m", "y_m"), ("ES", 0, 0), *rows])
    return play(f"network.layout={tmp_path}/floor.csv", "rounds=4")


def test_names_stay_text_in_the_csvs(odd_names):
    for table, column in (("links", "node"), ("nodes", "node"), ("floor", "name")):
        assert [row[column] for row in odd_names.rows(table)[:5]] == NAMES
        cells = {c for row in csv.reader((odd_names.path / f"{table}.csv").open()) for c in row}
        assert "'=1+1" in cells and not any(cell.startswith("=") for cell in cells)


def test_the_slider_shows_each_rounds_tree(odd_names, page):
    page.goto(report_on([odd_names.path], None).as_uri())
    assert "With one hop" in page.inner_text(".cards")
    assert set(page.locator("#floor .textpoint").all_text_contents()) == {*NAMES, "ES"}
    assert page.locator("img, b").count() == 0
    x_m, trees = {row["name"]: row["x_m"] for row in odd_names.rows("floor")}, []
    for number in range(1, 5):
        page.locator("#slider").fill(str(number))
        xs = page.evaluate(
            "document.getElementById('floor').data.filter(t => t.line).flatMap(t => t.x)"
        )
        links = [link for link in odd_names.rows("links") if link["round"] == number]
        trees.append(frozenset(zip(xs[::3], xs[1::3], strict=True)))
        assert trees[-1] == {(x_m[link["node"]], x_m[link["parent"]]) for link in links}
        assert page.locator("#timeline .point").count() == len(links)
    assert len(set(trees)) > 1


@pytest.mark.long
def test_a_comparison_with_a_run_that_has_not_started(play, small, tmp_path, page):
    play("scheduler=ideal"), play("scheduler=optimal"), prepared(tmp_path / "waiting", *small)
    page.goto(report_on([tmp_path], None).as_uri())
    text = page.inner_text("body")
    assert (
        "3 runs compared" in text
        and "Not finished" in text
        and "scheduler.name" in text
        and "1: optimal" in text
    )
    page.locator(".plot").last.locator(".scatterlayer .trace").first.wait_for(state="attached")


def test_a_legend_names_the_key_of_a_number(play, tmp_path):
    play("seed=3"), play("seed=4")
    assert "1: seed=4" in report_on([tmp_path], None).read_text()


@pytest.mark.long
def test_500_rounds_of_200_nodes_stay_under_15_mb(play, page):
    folder = play("network.nodes=200", "rounds=1", "data.max_samples=20", "report.compare=false")
    rows = {name: folder.rows(name) for name in ("rounds", "links", "nodes", "events")}
    assert len(rows["links"]) == 200
    many = {
        name: [row | {"round": n} for n in range(2, 501) for row in rows[name]] for name in rows
    }
    folder.commit(Checkpoint(500, np.zeros(1, "f"), {}, Ledger.opened(200)), many, b"")
    path = report_on([folder.path], None)
    assert path.stat().st_size < 15e6
    page.goto(path.as_uri())
    page.locator("#slider").fill("500")
    assert page.inner_text("#round") == "500: 200 transmissions"


def test_the_report_opens_with_the_total_energy(odd_names, page):
    page.goto(report_on([odd_names.path], None).as_uri())
    rounds, text = odd_names.rows("rounds"), page.inner_text(".conclusion")
    total_j = sum(row[f"{kind}_energy_j"] for row in odd_names.rows("nodes") for kind in SPENT_ON)
    assert (
        f"accuracy is {rounds[-1]['accuracy']:.3f}" in text and f"{si(total_j, 'J')} in all" in text
    )
    assert f"{si(sum(row['one_hop_energy_j'] for row in rounds), 'J')} of uplink energy" in text
    assert page.locator("#timeline .ytick").all_text_contents() == [
        "1. children to relays",
        "2. one hop",
        "3. relays to the ES",
    ]


LAID_OUT = """() => {
  const boxes = (root, what) =>
    [...root.querySelectorAll(what)].map((each) => each.getBoundingClientRect());
  const meet = (a, b) =>
    a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
  const plots = [...document.querySelectorAll(".js-plotly-plot")];
  const covered = plots.filter((plot) => boxes(plot, ".modebar").some((bar) =>
    [...boxes(plot, ".legend, .annotation, .nsewdrag"), ...boxes(document, "h3")]
      .some((box) => meet(bar, box))));
  const [frame] = boxes(document, "#floor .nsewdrag");
  const outside = boxes(document, "#floor .textpoint").filter((b) =>
    b.left < frame.left || b.right > frame.right || b.top < frame.top);
  const { scrollWidth, clientWidth } = document.documentElement;
  const withoutBar = plots.length - boxes(document, ".modebar").length;
  return [withoutBar, covered.length, outside.length, scrollWidth - clientWidth];
}"""


@pytest.mark.long
def test_nothing_is_covered_or_cut_off_and_ticks_have_one_form(odd_names, page):
    page.goto(report_on([odd_names.path], None).as_uri())
    page.locator(".plot").last.locator(".modebar").wait_for(state="attached")
    for width in (1280, 360):
        page.set_viewport_size({"width": width, "height": 800})
        page.wait_for_function(f"String(({LAID_OUT})()) === '0,0,0,0'")
    energy = page.locator("section", has=page.get_by_text("Energy", exact=True))
    page.evaluate(
        "(e) => Plotly.relayout(e, {'yaxis.range': [-5, -1]})",
        energy.locator(".plot").element_handle(),
    )
    assert {"100µ", "1m"} <= set(energy.locator(".ytick").all_text_contents())


@pytest.mark.long
def test_a_node_of_a_deep_tree_sends_after_its_children(play, tmp_path, page):
    (tmp_path / "deep.py").write_text(DEEP)
    tree = f"scheduler.function={tmp_path}/deep.py:chains"
    folder = play(
        tree, "network.nodes=8", "rounds=1", "uplink.deadline_ms=100", "report.compare=false"
    )
    page.goto(report_on([folder.path], None).as_uri())
    bars = page.evaluate(
        "timeline.data.flatMap(t => t.base.map((at, i) => [t.hovertext[i], at, at + t.x[i]]))"
    )
    slots = {text.split()[0]: (text.split()[2][:-1], start, end) for text, start, end in bars}
    assert len(slots) == 8 and next(iter(slots)) == "S4"
    for parent, _, end in slots.values():
        assert parent == "ES" or end <= slots[parent][1] * (1 + 1e-9)
    roles = page.evaluate(
        "document.getElementById('floor').data.filter(t => t.name).map(t => [t.name, t.text])"
    )
    assert dict(roles)["child"] == ["S4", "S7"] and len(dict(roles)["relay"]) == 6


def test_the_floor_picture_has_the_floors_shape_and_keeps_its_labels_inside():
    scenario = load_scenario(configured(network__layout=str(ROOT / "examples/floor.csv")))
    (axes,) = floor_figure(scenario, plan_report(scenario)).axes
    assert np.ptp(axes.get_ylim()) < 1.3 * np.ptp(scenario.site.floor.position_m[:, 1])
    close(axes.bbox.width / np.ptp(axes.get_xlim()), axes.bbox.height / np.ptp(axes.get_ylim()))
    boxes = [text.get_window_extent() for text in axes.texts]
    assert len(boxes) == 12
    assert all(axes.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_the_progress_bar_fits_80_columns():
    bar, console = progress_bar(), Console(width=80, file=io.StringIO())
    detail = "accuracy 0.781, macro F1 0.774, 50 participants, 12 relays, uplink 1.52 µJ"
    bar.add_task("round", total=500, completed=500, detail=detail)
    console.print(bar.get_renderable())
    assert console.file.getvalue().splitlines() == [f"round {'━' * 40} 500/500 --:--", detail]


def test_one_of_a_kind_is_singular(play):
    folder = play("network.nodes=1", "rounds=1")
    page = report_on([folder.path], None).read_text().partition("<script>")[0]
    assert "on 1 node," in page and not re.search(
        r"\b1(\.0)? (planned )?[a-z]+s\b", page + describe(folder)
    )
    assert "with 1 relay\n" in describe(play("rounds=1"))
