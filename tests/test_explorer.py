"""The explorer in headless Chromium, opened from disk."""

import io
import json
import shutil

import numpy as np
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


@pytest.fixture
def page(site):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-quic"])
        page, trouble = browser.new_page(viewport={"width": 1400, "height": 1200}, offline=True), []
        for event in ("pageerror", "dialog", "requestfailed"):
            page.on(event, lambda what: trouble.append(what))
        page.goto(site[0].as_uri())
        yield page
        assert not trouble


def listed(page):
    return [int(text) for text in page.locator("#rows .row span:first-child").all_inner_texts()]


def test_sorting_search_and_details(page, site):
    _, runs, store = site
    scores = asae.reproducibility(runs)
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


def test_4000_concepts_need_only_the_rows_in_view(page, site, tmp_path):
    large = shutil.copytree(site[0].parent, tmp_path / "large")
    data = json.loads((large / "data.js").read_text().removeprefix("const DATA = ").rstrip(";\n"))
    (large / "data.js").write_text(f"const DATA = {json.dumps(data | {'concepts': (data['concepts'] * 200)[:4000]})}")
    page.goto((large / "index.html").as_uri())
    page.get_by_role("button", name="#").click()
    page.locator("#list").evaluate("list => list.scrollTop = list.scrollHeight")
    expect(page.locator("#rows .row span:first-child").last).to_have_text("3999")
    assert len(listed(page)) < 50
