"""The staff page's report on learning, in Chromium."""

import re
import time
from dataclasses import replace

from playwright.sync_api import expect

from aisleway.analytics_messages import LearningStatus
from tests.made_up_shop import MARKUP, SHOP

_POLL_NOW = "document.dispatchEvent(new Event('visibilitychange'))"


def learned(**changes):
    figures = {"changed": time.time() - 330, "coverage": 0.846, "error_m": 1.36, "first_error_m": 1.87} | changes
    return LearningStatus(t=time.time(), **figures)


def test_the_page_follows_a_site_from_its_first_walks_to_a_learned_model(serve, page, tmp_path):
    served = serve(SHOP, data=tmp_path)
    served.add("shop", [LearningStatus(t=time.time(), walks=12, seconds=900)])
    page.goto(served.url)
    expect(page.locator("#learning h3")).to_have_text("Nothing learned yet, 12 walks so far")
    expect(page.locator("#learned")).to_be_hidden()

    served.add("shop", [learned(detail=MARKUP)])
    page.evaluate(_POLL_NOW)
    figures = ["84%", "1.4 m against 1.9 m on the first day", re.compile(r"^5 min ago .*\d\d:\d\d$")]
    expect(page.locator("#learned dd")).to_have_text(figures)
    expect(page.locator("#learned")).to_be_visible()
    page.get_by_text("Details").click()
    expect(page.get_by_text(MARKUP)).to_be_visible()
    page.get_by_role("button", name="Queues").click()
    expect(page.locator("#learning")).to_be_hidden()


def test_the_page_says_why_learning_is_off(serve, page, tmp_path):
    page.goto(serve(SHOP).url)
    expect(page.locator("#learning > :is(h3, p)")).to_have_text(
        ["Learning is off", re.compile("without a data folder")]
    )

    served = serve(replace(SHOP, learning=False), data=tmp_path)
    served.add("shop", [learned(changed=time.time() - 3.5 * 86_400)])
    page.goto(served.url)
    expect(page.locator("#learning > :is(h3, p)")).to_have_text(
        ["Learning is off", re.compile("settings.*still in use")]
    )
    expect(page.locator("#learned-ago")).to_have_text("3 days ago")
