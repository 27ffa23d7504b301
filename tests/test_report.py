"""The report and the time courses, in a real browser."""

import csv
import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import qpat_gpu as qpat
from qpat_gpu.cli.main import main
from tests.support import need, scan

HOSTILE = "</script><img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    need(path, "Chromium or Chrome")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def page(browser, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, faults = browser.new_page(viewport={"width": 1400, "height": 1600}, offline=True), []
    page.on("pageerror", lambda error: faults.append(error))
    yield page
    page.close()
    assert not faults


@pytest.fixture(scope="module")
def result():
    return qpat.reconstruct(scan("mouse", 66).measurement)


def show(page, result, path):
    qpat.save_report(result, path, HOSTILE)
    page.goto(path.as_uri())
    page.wait_for_selector("body[data-ready]")
    box = page.locator("#leading .frame").first.bounding_box()
    return lambda across, down: (box["x"] + across * box["width"], box["y"] + down * box["height"])


@pytest.mark.parametrize("top", ["y+", "x-"])
def test_a_drawn_region_has_the_same_values_on_the_command_line(page, result, tmp_path, top):
    at = show(page, replace(result, top=top), tmp_path / "r.html")
    page.mouse.move(*at(0.25, 0.3))
    page.mouse.down()
    for corner in ((0.45, 0.3), (0.42, 0.45), (0.25, 0.42)):
        page.mouse.move(*at(*corner), steps=3)
    page.mouse.up()
    page.fill("#drawn input", HOSTILE)
    shown = [
        [float(n) for n in re.findall(r"[\d.]+", text)] for text in page.locator("#drawn td + td").all_inner_texts()
    ]
    with page.expect_download() as download:
        page.click("#save")
    download.value.save_as("regions.json")
    qpat.save_measurement(scan("mouse", 66).measurement, "scan.npz")
    assert main(["reconstruct", "scan.npz", "--out", "again.npz", "--labels", "regions.json", "--no-report"]) == 0
    with open("again.csv", encoding="utf-8") as file:
        row = next(csv.DictReader(file))

    def values(name, factor=1, endings=("", "_low", "_high")):
        return [factor * float(row[name + ending]) for ending in endings]

    assert row["name"] == HOSTILE and shown[0] == [int(row["nodes"])] and shown[0][0] > 50
    assert shown[1] + shown[2] == pytest.approx(
        values("oxygen_saturation", 100) + values("raw_oxygen_saturation", 100, [""]), abs=0.06
    )
    assert shown[4] == pytest.approx(values("absorption"), rel=0.006)
    x, y = np.mean(np.nonzero(qpat.load_result("again.npz").labels), axis=1) / result.mask.shape
    assert (x, y) == pytest.approx((0.34, 0.63) if top == "y+" else (0.37, 0.34), abs=0.03)
    result.save("r.mat")
    assert main(["report", "r.mat", "--labels", "regions.json"]) == 0
    assert (tmp_path / "r.csv").read_text() == (tmp_path / "again.csv").read_text()


def test_a_click_shows_the_spectrum_and_names_stay_text(page, result, tmp_path):
    named = replace(result, labels=1 * result.mask, label_names=[HOSTILE], warnings=[HOSTILE], notes=[HOSTILE])
    page.mouse.click(*show(page, named, tmp_path / "r.html")(*np.divide((20.5, 25.5), result.mask.shape)))
    saturation = result.oxygen_saturation[20, -26]
    assert f"fit: saturation {100 * saturation:.1f}%" in page.inner_text("#spectrum")
    assert page.locator("#spectrum circle").count() == 10 and page.locator("img").count() == 0
    assert page.inner_text("body").count(HOSTILE) == 6 and not re.search(r"https?://(?!www.w3.org)", page.content())


def test_the_slider_moves_through_a_volume(page, tmp_path):
    show(page, qpat.reconstruct(scan("volume", 12).measurement, "fixed-point"), tmp_path / "r.html")
    picture = "document.querySelector('canvas').toDataURL()"
    before = page.evaluate(picture)
    page.fill("#slice", "0")
    moved = page.evaluate(picture)
    page.check("#projected")
    assert len({before, moved, page.evaluate(picture)}) == 3 and page.locator("#leading .frame").count() == 6


def test_the_series_page_has_maps_curves_and_bad_frames_and_keeps_its_regions(page, result, tmp_path):
    given = scan("mouse", 66).measurement
    labels = {"labels": result.mask * (1 + (np.indices(result.mask.shape)[0] > 30)), "label_names": f"{HOSTILE}\nright"}
    np.savez("film.npz", **given.arrays() | labels | {"pressure": [k * given.pressure for k in (1, 0, 1, 1)]})
    assert main(["batch", "film.npz", "--axes", "fwlxy", "--out", "out", "--compact", "--baseline", "1"]) == 0
    page.goto((tmp_path / "out/time_courses.html").as_uri())
    page.wait_for_selector("body[data-ready]")
    first = page.locator("#courses .chart").first
    assert [first.locator(name).count() for name in ("polyline", "polygon", "circle", ".bad")] == [2, 2, 6, 1]
    assert HOSTILE in first.inner_text() and page.locator("img").count() == 0
    assert "dark frame" in page.locator(".warnings").inner_text()
    box = page.locator(".frame").first.bounding_box()
    page.mouse.move(box["x"] + 0.4 * box["width"], box["y"] + 0.4 * box["height"])
    page.mouse.down()
    for across, down in ((0.6, 0.4), (0.6, 0.6), (0.4, 0.6)):
        page.mouse.move(box["x"] + across * box["width"], box["y"] + down * box["height"])
    page.mouse.up()
    page.locator("#drawn input").fill("gut")
    page.reload()
    page.wait_for_selector("body[data-ready]")
    assert page.locator("#drawn input").input_value() == "gut" and page.locator("#drawn circle").count() == 3
    page.locator("input#light").fill("1")
    assert "dark frame" in page.locator("#controls").inner_text()


def drag(page, *points):
    page.mouse.move(*points[0])
    page.mouse.down()
    for point in points[1:]:
        page.mouse.move(*point, steps=2)
    page.mouse.up()


def saved_regions(page):
    with page.expect_download() as download:
        page.click("#save")
    download.value.save_as("regions.json")
    return json.loads(Path("regions.json").read_text())


@pytest.mark.parametrize("width", [1366, 390])
def test_regions_are_drawn_edited_overlapped_and_saved(page, result, tmp_path, width):
    page.set_viewport_size({"width": width, "height": 768})
    show(page, result, tmp_path / "r.html")
    frame = page.locator("#leading .frame").first
    assert frame.bounding_box()["y"] < 300 and page.evaluate("document.documentElement.scrollWidth") <= width

    def take(tool):
        page.check(f"#{tool}")
        frame.scroll_into_view_if_needed()
        box = frame.bounding_box()
        return lambda across, down: (box["x"] + across * box["width"], box["y"] + down * box["height"])

    at = take("polygon")
    for corner in ((0.3, 0.3), (0.7, 0.3), (0.7, 0.7), (0.3, 0.7), (0.3, 0.3)):
        page.mouse.click(*at(*corner))
    at = take("ellipse")
    drag(page, at(0.35, 0.35), at(0.5, 0.5))
    drag(page, at(0.2, 0.5), at(0.28, 0.6))
    page.locator("#drawn .delete").nth(2).click()
    tumour, core = (set(region["nodes"]) for region in saved_regions(page)["regions"])
    assert core < tumour and len(tumour) == pytest.approx(0.16 * result.mask.size, rel=0.1)

    at = take("edit")
    drag(page, at(0.425, 0.425), at(0.575, 0.425))
    drag(page, at(0.7, 0.7), at(0.7, 0.8))
    larger, moved = (set(region["nodes"]) for region in saved_regions(page)["regions"])
    shift = (np.mean(list(moved)) - np.mean(list(core))) / result.mask.size
    assert tumour < larger and shift == pytest.approx(0.15, abs=0.02)
    result.save("r.npz")
    assert main(["report", "r.npz", "--labels", "regions.json"]) == 0
    with open("r.csv", encoding="utf-8") as file:
        assert {int(row["nodes"]) for row in csv.DictReader(file)} == {len(larger), len(moved)}

    picture = "document.querySelector('canvas').toDataURL()"
    before = page.evaluate(picture)
    page.locator("input.low").first.fill("50")
    page.keyboard.press("Tab")
    page.fill("#zoom", "2")
    assert page.evaluate(picture) != before
    assert page.locator(".field").first.bounding_box()["width"] == pytest.approx(
        2 * frame.bounding_box()["width"], 0.01
    )


def test_each_series_of_a_study_has_its_own_page(page, tmp_path):
    given = scan("mouse", 30).measurement
    for name in "ab":
        np.savez(f"{name}.npz", **given.arrays() | {"pressure": [given.pressure, 1.01 * given.pressure]})
    Path("groups.csv").write_text("file,group\na.npz,x\nb.npz,y\n")
    assert (
        main(["batch", "--groups", "groups.csv", "--axes", "fwlxy", "--out", "out", "--compact", "--workers", "1"]) == 0
    )
    page.goto((tmp_path / "out/b_series.html").as_uri())
    page.wait_for_selector("body[data-ready]")
    assert page.locator("#courses .chart").last.locator("polyline").count() == 1 and page.locator(".frame").count()


def test_a_study_page_shows_what_is_chosen_and_saves_regions_per_animal(page, tmp_path):
    assert main(["simulate", "gas-challenge", "--cells", "36", "--out", "mice"]) == 0
    lines = Path("mice/study.csv").read_text().splitlines()
    Path("mice/two.csv").write_text("\n".join(lines[:3] + lines[-2:]))
    batch = ["batch", "--groups", "mice/two.csv", "--baseline", "1", "--out", "out", "--compact", "--workers", "1"]
    assert main(batch) == 0
    page.goto((tmp_path / "out/time_courses.html").as_uri())
    page.wait_for_selector("body[data-ready]")
    page.select_option("#region", label="core")
    page.uncheck("#shows0")
    animals = page.locator("#courses .chart").last
    assert page.locator("#courses .chart").count() == 2 and "in core" in animals.inner_text()
    assert animals.locator("polyline").count() == 1
    for animal, size in (("mouse1", 0.1), ("mouse6", 0.25)):
        if animal != "mouse1":
            with page.expect_event("load"):
                page.select_option("#animal", label=animal)
            page.wait_for_selector("body[data-ready]")
        page.check("#ellipse")
        page.locator(".frame").first.scroll_into_view_if_needed()
        box = page.locator(".frame").first.bounding_box()
        drag(page, *((box["x"] + at * box["width"], box["y"] + at * box["height"]) for at in (0.4, 0.4 + size)))
    drawn = {name: len(own["regions"][0]["nodes"]) for name, own in saved_regions(page)["animals"].items()}
    assert main([*batch, "--labels", "regions.json"]) == 0 and drawn["mouse1"] < drawn["mouse6"]
    with open("out/time_courses.csv", encoding="utf-8") as file:
        assert {row["animal"]: int(row["nodes"]) for row in csv.DictReader(file)} == drawn
