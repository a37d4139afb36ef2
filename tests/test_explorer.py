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

    shown = screenshot("canvas { visibility: hidden }", (32, 32))
    assert np.abs(shown - np.asarray(store.picture(image))).mean() < 8
    veil = screenshot("canvas { visibility: visible; background: black } img { visibility: hidden }", store.grid)
    assert np.corrcoef(-veil[..., 1].ravel(), heat_maps(model, store, [(3, image)]).ravel())[0, 1] > 0.85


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
    page.get_by_role("link", name="How to read this page").click()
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
        ["rabbit ear", "rabbit 70%", "rabbit 10%", "jackrabbit 90%"]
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
