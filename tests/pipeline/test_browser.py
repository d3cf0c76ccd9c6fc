"""report.html in Chromium."""

import io
import json
import os
import shutil

import numpy as np
import pytest
from helpers import require
from PIL import Image

from cryomaxcut.reconstruction.level import surface_level


@pytest.fixture
def browser():
    require("chromedriver", "selenium")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    # Software WebGL. Root cannot have a sandbox. No name can be resolved.
    for flag in (
        "headless=new",
        "use-angle=swiftshader",
        "enable-unsafe-swiftshader",
        *["no-sandbox"] * (os.geteuid() == 0),
    ):
        options.add_argument(f"--{flag}")
    for flag in ("disable-dev-shm-usage", "window-size=1100,1300", "host-resolver-rules=MAP * ~NOTFOUND"):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


def test_each_class_is_a_coloured_surface_that_turns(browser, small_result):
    from selenium.webdriver import ActionChains, Keys
    from selenium.webdriver.support.wait import WebDriverWait

    def picture():
        """Without the colour bar."""
        return np.asarray(Image.open(io.BytesIO(scene.screenshot_as_png)).convert("RGB"), int)[:, :-110]

    def red_less_blue(pixels):
        tint = pixels[..., 0] - pixels[..., 2]
        return np.sum(tint > 40) - np.sum(tint < -40)

    page, wait = (small_result.folder / "report.html").as_uri(), WebDriverWait(browser, 120)
    browser.get(page)
    scene, buttons = browser.find_element("css selector", ".scene"), browser.find_elements("css selector", "nav button")
    tints = []
    for button in buttons:
        wait.until(lambda _: browser.find_elements("css selector", "[aria-pressed=true]"))
        button.click()
        wait.until(lambda _, pressed=button: pressed.get_attribute("aria-pressed") == "true")
        tints.append(red_less_blue(before := picture()))
        assert np.mean(before.min(-1) < 240) > 0.03
    heavier = np.argmax(small_result.diagnostics["volumes"].sum((1, 2, 3)))
    assert tints[heavier] > 500
    assert tints[1 - heavier] < 0

    ActionChains(browser).click_and_hold(scene).move_by_offset(80, 20).move_by_offset(80, 20).release().perform()
    wait.until(lambda _: np.mean(np.abs(picture() - before).max(-1) > 30) > 0.02)

    def covered():
        return np.mean(picture().min(-1) < 240)

    slider, level = (browser.find_element("css selector", name) for name in ("input[type=range]", "output"))
    usual, area = float(level.text), covered()
    assert usual == pytest.approx(surface_level(small_result.diagnostics["volumes"][0]), rel=0.01)
    slider.send_keys(Keys.END)
    wait.until(lambda _: float(level.text) == pytest.approx(3 * usual, rel=0.01) and covered() < area / 2)
    slider.send_keys(Keys.HOME)
    wait.until(lambda _: float(level.text) == pytest.approx(0.2 * usual, rel=0.01) and covered() > 1.1 * area)

    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    asked = {one["params"]["request"]["url"] for one in events if one["method"] == "Network.requestWillBeSent"}
    assert {url for url in asked if not url.startswith(("data:", "blob:", "chrome"))} == {page}
    assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []
