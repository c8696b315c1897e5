import socket
import threading
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from dashboards.history.sink import HistorySink
from dashboards.history_routes import HistoryRoutes
from dashboards.live_state import LiveState
from dashboards.site_routes import SiteRoutes
from dashboards.web import WebServer, make_app
from testbed.servers import LOOPBACK


@pytest.fixture
def serve():
    """Provide a function that serves the staff's port without a pipeline. Its result's `add` supplies the outputs."""

    def start(*sites, port=0, folders=None, check=lambda site: None, data=None):
        listener = socket.create_server((LOOPBACK, port))
        port = listener.getsockname()[1]
        live_state, history = LiveState(site.id for site in sites), HistorySink((site.id for site in sites), data)
        served = SimpleNamespace(live_state=live_state, health="ready", port=port, saved=[])
        served.add = lambda site, outputs: (live_state.add(site, outputs), history.add(site, outputs), history.flush())
        app = make_app(sites, live_state, lambda: served.health, ["Tracking.example"])
        app.add_routes(HistoryRoutes(sites, live_state, history).routes())
        app.add_routes(SiteRoutes(sites, folders or {}, check, served.saved.append).routes())
        server = WebServer(app, listener)
        thread = threading.Thread(target=server.run)
        thread.start()
        served.url, served.stop = f"http://{LOOPBACK}:{port}/", lambda: (server.stop(), thread.join())
        stack.callback(history.close)
        stack.callback(served.stop)
        return served

    with ExitStack() as stack:
        yield start
