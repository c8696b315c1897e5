"""Measures the staff page's frame rate with a crowd, in Chromium with no GPU: python -m benchmarks.page_speed"""

import shutil
import socket
import threading
import time

import click
import numpy as np
from playwright.sync_api import sync_playwright

from aisleway.messages import Position
from dashboards.history.sink import HistorySink
from dashboards.history_routes import HistoryRoutes
from dashboards.live_state import LiveState
from dashboards.web import WebServer, make_app
from gateways.simulator.store import wholesale_store

_FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
_FRAME_TIMES = """(seconds) => new Promise((resolve) => {
    const times = [];
    function note(now) {
        times.push(now);
        now - times[0] < seconds * 1000 ? requestAnimationFrame(note) : resolve(times);
    }
    requestAnimationFrame(note);
})"""


@click.command()
@click.option("--dots", default=2000)
@click.option("--seconds", default=20)
def main(dots: int, seconds: int) -> None:
    site, stop, random = wholesale_store(), threading.Event(), np.random.default_rng(0)
    live_state, listener = LiveState([site.id]), socket.create_server(("127.0.0.1", 0))
    app = make_app([site], live_state, lambda: "ready")
    app.add_routes(HistoryRoutes([site], live_state, HistorySink([site.id])).routes())
    server = WebServer(app, listener)

    def move() -> None:
        places = random.uniform(0, (100, 60), (dots, 2))
        while not stop.wait(1):
            places += random.normal(0, 0.7, places.shape)
            now = time.time()
            live_state.add(
                site.id, [Position(now, f"tag-{i}", "1", x, y, 3.0) for i, (x, y) in enumerate(places.tolist())]
            )

    for work in (server.run, move):
        threading.Thread(target=work).start()
    try:
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=_FLAGS)
            page = browser.new_page(viewport={"width": 1440, "height": 860})
            page.goto(f"http://127.0.0.1:{listener.getsockname()[1]}/")
            page.wait_for_selector("#device-list li")
            gaps_ms = np.diff(page.evaluate(_FRAME_TIMES, seconds))
    finally:
        stop.set()
        server.stop()
    rate, slow_ms = 1000 / gaps_ms.mean(), np.percentile(gaps_ms, 99)
    click.echo(f"{dots:,} moving dots: {rate:.0f} frames a second; 99% within {slow_ms:.0f} ms")


if __name__ == "__main__":
    main()
