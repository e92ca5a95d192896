import csv
import shutil

import numpy as np
import pytest
from harness import prepared
from playwright.sync_api import sync_playwright

from relayfl.report.page import report_on
from server.ledger import Ledger
from server.run_folder import Checkpoint

NAMES = ['<b>&"x', "=1+1", "</script><img src=x>", "'quoted", "12"]
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


@pytest.fixture
def page():
    if not CHROMIUM:
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        page, problems = browser.new_page(), []
        page.on("console", lambda note: note.type == "error" and problems.append(note.text))
        page.on("pageerror", lambda error: problems.append(error))
        page.on("request", lambda r: r.url.endswith("report.html") or problems.append(r.url))
        yield page
        browser.close()
    assert not problems


@pytest.fixture
def odd_names(play, tmp_path):
    with (tmp_path / "floor.csv").open("w", newline="") as file:
        rows = [(name, 20 + 15 * n, 9 * (n % 2)) for n, name in enumerate(NAMES)]
        csv.writer(file).writerows([("name", "x_m", "y_m"), ("ES", 0, 0), *rows])
    return play(f"network.layout={tmp_path}/floor.csv", "rounds=4")


def test_names_stay_text_in_the_csvs(odd_names):
    for table, column in (("links", "node"), ("nodes", "node"), ("floor", "name")):
        assert [row[column] for row in odd_names.table(table)[:5]] == NAMES
        cells = {c for row in csv.reader((odd_names.path / f"{table}.csv").open()) for c in row}
        assert "'=1+1" in cells and not any(cell.startswith("=") for cell in cells)


def test_the_slider_shows_each_rounds_tree(odd_names, page):
    page.goto(report_on([odd_names.path], None).as_uri())
    assert "With one hop" in page.inner_text(".cards")
    assert set(page.locator("#floor .textpoint").all_text_contents()) == {*NAMES, "ES"}
    assert page.locator("img, b").count() == 0
    x_m, trees = {row["name"]: row["x_m"] for row in odd_names.table("floor")}, []
    for number in range(1, 5):
        page.locator("#slider").fill(str(number))
        xs = page.evaluate(
            "document.getElementById('floor').data.filter(t => t.line).flatMap(t => t.x)"
        )
        links = [link for link in odd_names.table("links") if link["round"] == number]
        trees.append(frozenset(zip(xs[::3], xs[1::3], strict=True)))
        assert trees[-1] == {(x_m[link["node"]], x_m[link["parent"]]) for link in links}
        assert page.locator("#timeline .point").count() == len(links)
    assert len(set(trees)) > 1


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


def test_500_rounds_of_200_nodes_stay_under_15_mb(play, page):
    folder = play("network.nodes=200", "rounds=1", "data.max_samples=20", "report.compare=false")
    rows = {name: folder.table(name) for name in ("rounds", "links", "nodes", "events")}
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
