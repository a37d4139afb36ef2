"""The explorer in headless Chromium, opened from disk."""

import copy
import io
import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from playwright.sync_api import expect, sync_playwright

import asae
from asae.explorer.site import write_explorer
from asae.figures.pictures import overlay
from asae.scores.concepts import heat_maps

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="no Chromium or Chrome on PATH")
HOSTILE = '<img src=x onerror=alert(1)> été & "co"'


@pytest.fixture(scope="module")
def site(pictures, tiny_vit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("explorer")
    shutil.copytree(pictures, folder / "in")
    (folder / "in/cats").rename(folder / "in" / HOSTILE)
    store = asae.extract(folder / "in", tiny_vit, out=folder / "store", image_size=32)
    runs = [asae.ArchetypalSAE(24, top_k=2, max_steps=60, random_state=seed).fit(store) for seed in (0, 1)]
    return write_explorer(runs, store, folder / "site"), runs, store


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-quic"])


@pytest.fixture
def page(browser, site):
    page, trouble = browser.new_page(viewport={"width": 1400, "height": 1200}, offline=True), []
    for event in ("pageerror", "dialog"):
        page.on(event, lambda what: trouble.append(what))
    # A picture that is still loading when the page is left is aborted, which is no fault.
    page.on("requestfailed", lambda request: "ABORTED" in request.failure or trouble.append(request))
    page.goto(site[0].as_uri())
    yield page
    page.close()
    assert not trouble


@pytest.fixture
def open_with(page, site, tmp_path):
    """Opens a copy of the site with `count` concepts, each changed by `change(id)`."""

    def opened(count, change=lambda _: {}, **changes):
        copied = shutil.copytree(site[0].parent, tmp_path / "changed")
        data = json.loads((copied / "data.js").read_text().removeprefix("const DATA = ").rstrip(";\n"))
        concepts = [data["concepts"][index % 24] | change(index) for index in range(count)]
        (copied / "data.js").write_text(f"const DATA = {json.dumps(data | changes | {'concepts': concepts})}")
        page.goto(address := (copied / "index.html").as_uri())
        return address

    return opened


def focused_row(page):
    return page.evaluate("document.activeElement.closest('#rows') && Number(document.activeElement.hash.slice(1))")


def listed(page):
    return [int(text) for text in page.locator("#rows .row span:first-child").all_inner_texts()]


def test_sorting_search_and_details(page, site):
    _, runs, store = site
    scores = asae.reproducibility(runs)
    page.get_by_role("button", name="Comes back").click()
    assert scores[listed(page)[0]] == pytest.approx(scores.max(), abs=1e-3)
    page.get_by_role("button", name="Fires").click()
    firings = runs[0].transform(store).getnnz(axis=0)
    assert firings[listed(page)].tolist() == sorted(firings, reverse=True)

    page.fill("#search", "no such class")
    assert listed(page) == []
    page.fill("#search", "ETE &")
    concept = listed(page)[1]
    page.locator("#rows .row").nth(1).click()
    expect(page.locator("h2")).to_have_text(f"Concept {concept}")
    expect(page.locator("#classes")).to_contain_text(HOSTILE)
    assert page.locator("#mixture .patch").count() > 0


def test_heat_map_lies_on_the_crop_that_the_model_saw(page, site):
    index, (model, _), store = site
    page.goto(f"{index.as_uri()}#3")
    expect(page.locator("h2")).to_have_text("Concept 3")
    frame = page.locator("#top .frame").first
    image = int(frame.locator("img").get_attribute("src").removeprefix("images/").removesuffix(".jpg"))

    def screenshot(css, size):
        page.add_style_tag(content=css)
        return np.asarray(Image.open(io.BytesIO(frame.screenshot())).convert("RGB").resize(size), dtype=float)

    picture, [heat] = np.asarray(store.picture(image)), heat_maps(model, store, [(3, image)])
    drawn = screenshot("canvas { visibility: visible }", (32, 32))
    plain = screenshot("canvas { visibility: hidden }", (32, 32))
    assert np.abs(plain - overlay(picture, 0 * heat)).mean() < 8
    added = overlay(picture, heat).astype(float) - overlay(picture, 0 * heat)
    assert np.corrcoef((drawn - plain).ravel(), added.ravel())[0, 1] > 0.85


def test_4000_concepts_need_only_the_rows_in_view(page, open_with):
    open_with(4000)
    page.get_by_role("button", name="#").click()
    page.locator("#list").evaluate("list => list.scrollTop = list.scrollHeight")
    expect(page.locator("#rows .row span:first-child").last).to_have_text("3999")
    assert len(listed(page)) < 50


def test_an_image_opens_with_its_concepts_at_an_address_of_its_own(page, site):
    _, (model, _), store = site
    page.locator("#top a").first.click()
    image = int(page.url.rpartition("#image-")[2])
    page.reload()
    expect(page.locator("h2")).to_have_text(store.paths[image])
    expect(page.locator("#found a").first).to_be_visible()
    peaks = (model.transform(store.image(image)).toarray() * np.linalg.norm(model.components_, axis=1)).max(axis=0)
    shown = [re.match(r"#(\d+) · (\S+)", text).groups() for text in page.locator("#found a").all_inner_texts()]
    assert len(set(shown)) == min(12, np.count_nonzero(peaks))
    assert [float(peak) for _, peak in shown] == pytest.approx([peaks[int(one)] for one, _ in shown], rel=0.01)
    page.locator("#found a").first.click()
    expect(page.locator("h2")).to_have_text(f"Concept {shown[0][0]}")


def test_it_opens_on_an_introduction_and_a_clear_concept_that_comes_back(page, open_with):
    open_with(24, lambda one: {"score": {3: 0.99, 5: 0.85}.get(one, 0.2), "clarity": {5: 2, 7: 9}.get(one, 0.1)})
    expect(page.locator("#introduction")).to_be_in_viewport()
    expect(page.locator("h2")).to_have_text("Concept 5")
    assert listed(page)[:3] == [5, 3, 7]
    page.get_by_role("button", name="How to read this page").click()
    expect(page.locator("#key dl")).to_be_in_viewport()
    explained = page.locator("#key dt").all_inner_texts()
    assert all(
        title.lower() in " ".join(explained).lower() for title in page.locator("#columns *").all_inner_texts()[1:]
    )
    expect(page.locator("h2")).to_have_text("Concept 5")


def test_search_puts_the_best_first_and_knows_numbers_and_plurals(page, open_with):
    classes = {1: [[0, 0.5], [1, 0.1]], 2: [[1, 0.7]], 3: [[2, 0.9]], 4: [[3, 0.9]]}
    change = lambda one: {"classes": classes.get(one, [[0, 1]]), "name": "rabbit ear" * (one == 6)}  # noqa: E731
    open_with(420, change, classes=["house", "rabbit", "jackrabbit", "Butterfly"])
    for query, expected in {"rabbit": [6, 2, 1, 3], " Rabbits": [6, 2, 1], "butterflies": [4]}.items():
        page.fill("#search", query)
        assert listed(page) == expected
    for query in ("41", "#41"):
        page.fill("#search", query)
        assert (listed(page)[0], sorted(listed(page))[1:]) == (41, list(range(410, 420)))
    page.get_by_role("link", name="List the classes").click()
    page.locator("#all-classes").get_by_role("button", name="rabbit", exact=True).click()
    expect(page.locator("h2")).to_have_text("Concept 6: rabbit ear")
    expect(page.locator("#rows .row span:nth-child(2)")).to_have_text(
        ["rabbit ear", "rabbit 70%", "house 50% · rabbit 10%", "jackrabbit 90%"]
    )


def test_the_keyboard_reaches_every_row_and_the_pane(page, open_with):
    open_with(90)
    page.get_by_role("button", name="#").click()
    page.locator("#skip").focus()
    for concept in range(90):
        page.keyboard.press("Tab")
        assert focused_row(page) == concept
    page.keyboard.press("Tab")
    assert page.evaluate("document.querySelector('main').contains(document.activeElement)")
    page.keyboard.press("Shift+Tab")
    for key, concept in {"Home": 0, "ArrowDown": 1, "End": 89, "ArrowUp": 88, "Enter": 88}.items():
        page.keyboard.press(key)
        assert focused_row(page) == concept
    expect(page.locator("h2")).to_have_text("Concept 88")
    page.locator("#list").evaluate("list => list.scrollTop = 0")
    expect(page.locator("#rows .row span:first-child").first).to_have_text("0")
    page.keyboard.press("Shift+Tab")
    assert focused_row(page) == 87
    page.keyboard.press("ArrowRight")
    expect(page.locator("#detail")).to_be_focused()
    page.locator("#near a").first.press("Enter")
    expect(page.locator("#detail")).to_be_focused()


def test_back_returns_to_the_last_concept_and_a_reload_keeps_the_list(page):
    first = page.locator("h2").inner_text()
    page.get_by_role("button", name="Peak").click()
    page.get_by_role("button", name="Peak").click()
    page.fill("#search", "dog")
    order = listed(page)
    page.locator("#near a").first.click()
    expect(page.locator("h2")).not_to_have_text(first)
    page.reload()
    assert (page.input_value("#search"), listed(page)) == ("dog", order)
    page.go_back()
    expect(page.locator("h2")).to_have_text(first)


@pytest.mark.parametrize("place", ["999", "-1", "1.5", "0x1", "length", "image-999", "image-constructor"])
def test_an_address_that_names_nothing_says_so(page, site, place):
    page.goto(f"{site[0].as_uri()}?sort=nonsense#{place}")
    expect(page.locator("h2")).to_have_text(f"No such {'image' if 'image' in place else 'concept'}")
    assert page.locator("#rows [aria-current]").count() == 0


@pytest.mark.parametrize("width", [360, 1400])
def test_the_open_concept_is_in_view_in_the_list_and_in_the_title(page, open_with, width):
    page.set_viewport_size({"width": width, "height": 640})
    address = open_with(3000, lambda one: {"near": [[2999 - one, 0.5]], "name": "W" * 300 * (one == 1499)})
    page.goto(f"{address}?sort=id#1500")
    for concept in (1500, 1499, 1500):
        expect(page.locator("h2")).to_contain_text(f"Concept {concept}")
        expect(page.locator("h2")).to_be_in_viewport()
        assert page.title().startswith(f"Concept {concept}")
        row, box = page.locator("#rows [aria-current]").bounding_box(), page.locator("#list").bounding_box()
        assert box["y"] <= row["y"] <= box["y"] + box["height"] - row["height"]
        assert page.evaluate("[...document.querySelectorAll('html, main')].every(e => e.scrollWidth <= e.clientWidth)")
        page.locator("#near a").click()


def test_the_filter_keeps_split_concepts_and_every_dot_opens_its_own(page, site, tmp_path):
    _, runs, store = site
    returns = pd.DataFrame({"score": [0.9, 0.04, 0.8, *[0.1] * 21], "split": np.arange(24) == 1})
    page.goto(write_explorer(runs, store, tmp_path, returns).as_uri())
    page.get_by_label("Only those that come back").check()
    assert listed(page) == [0, 1]
    expect(page.locator("#rows .trusted")).to_have_text(["✓", "÷"])
    for concept in (0, 2, 17):
        x, y = page.evaluate(f"mapPoint(concepts[{concept}]).map(at => at * $('map').clientWidth / $('map').width)")
        page.locator("#map").hover(position={"x": x, "y": y})
        expect(page.locator("#hovered")).to_contain_text(f"#{concept} ")
        page.locator("#map").click(position={"x": x, "y": y})
        expect(page.locator("h2")).to_have_text(f"Concept {concept}")
    expect(page.locator("#count")).to_contain_text("#17, is not among them")


def test_one_run_with_a_dead_concept_and_names(page, site, tmp_path):
    model, store = copy.deepcopy(site[1][0]), site[2]
    model.encoder_bias_[4] = -1e6
    model.concepts_.loc[5, "name"] = HOSTILE
    address = write_explorer([model], store, tmp_path).as_uri()
    page.goto(f"{address}?trusted=1#4")
    expect(page.locator("#facts")).to_have_text("Never fires in these images")
    assert (len(listed(page)), listed(page)[-1]) == (24, 4)
    assert "come" not in page.locator("body").inner_text().lower()
    page.goto(f"{address}#5")
    expect(page.locator("h2")).to_have_text(f"Concept 5: {HOSTILE}")


@pytest.fixture(params=["names", "one run", "thousands"])
def build(request, open_with):
    """Concept 1 is a house that a few rabbits share, and it fires most."""

    def change(one):
        classes = {1: [[0, 0.6], [1, 0.021]], 2: [[1, 0.7]]}.get(one, [[0, 1]])
        name = f"a long name that takes several lines under a picture {one}" * (request.param == "names")
        scores = {"score": None} if request.param == "one run" else {}
        return {"classes": classes, "name": name, "rate": 0.9 if one == 1 else 0.1} | scores

    return lambda: open_with(4000 if request.param == "thousands" else 24, change, classes=["house", "rabbit"])


def test_a_search_in_a_sorted_list_puts_real_matches_first_under_their_own_names(page, build):
    build()
    page.get_by_role("button", name="Fires").click()
    page.fill("#search", "rabbit")
    assert listed(page) == [2, 1]
    expect(page.locator("#rows .row span:nth-child(2)").last).to_have_text(re.compile(r"(60%|picture 1) · rabbit 2.1%"))


def test_a_phone_shows_and_sorts_every_column_and_goes_back_to_the_list(page, build):
    page.set_viewport_size({"width": 360, "height": 640})
    build()
    for title in ("Clarity", "Peak"):
        page.get_by_role("button", name=title).click()
        expect(page.get_by_role("button", name=f"{title} ↓")).to_be_visible()
    numbers = "cells => cells.every(cell => cell.clientWidth && cell.scrollWidth <= cell.clientWidth)"
    assert page.locator("#rows .row > :nth-child(n + 3)").evaluate_all(numbers)
    page.fill("#search", "rabbit")
    page.locator("#rows .row").last.click()
    expect(page.locator("#search")).not_to_be_in_viewport()
    page.go_back()
    expect(page.locator("#rows .row").last).to_be_in_viewport()
    assert page.input_value("#search") == "rabbit"


def test_back_from_a_class_gives_the_earlier_search_and_one_key_reaches_it(page, build):
    build()
    page.fill("#search", "rabbit")
    page.locator("#rows .row").last.click()
    page.locator("#classes").get_by_role("button", name="house").click()
    expect(page.locator("#search")).to_have_value("house")
    page.go_back()
    expect(page.locator("#search")).to_have_value("rabbit")
    expect(page.locator("h2")).to_contain_text("Concept 1")
    page.locator("#near a").first.focus()
    page.keyboard.press("/")
    expect(page.locator("#search")).to_be_focused()
    assert page.input_value("#search") == "rabbit"


def test_an_image_stays_open_beside_the_key_and_its_captions_are_whole(page, build):
    build()
    page.locator("#top a").first.click()
    expect(page.locator("#found a").first).to_be_visible()
    page.get_by_role("button", name="How to read this page").click()
    expect(page.locator("#key dl")).to_be_in_viewport()
    expect(page.locator("#whole")).to_be_visible()
    assert page.locator("figcaption").evaluate_all("all => all.every(one => one.scrollWidth <= one.clientWidth)")


def test_a_mixtures_weights_are_in_order_and_are_the_models(site):
    index, (model, _), _ = site
    data = json.loads(index.with_name("data.js").read_text().removeprefix("const DATA = ").rstrip(";\n"))
    for concept, weights in zip(data["concepts"], model.weights_, strict=True):
        shown = [weight for *_, weight in concept["mixture"]["parts"]]
        assert shown == sorted(shown, reverse=True)
        assert shown[0] == pytest.approx(weights.max(), rel=0.01)
