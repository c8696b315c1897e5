"""Saving a site from the editor: what is kept, what is backed up, and what is refused."""

import http.client
import json
from dataclasses import replace

import pytest

from aisleway.errors import InputError
from aisleway.site.folder import load_site, save_site
from testbed.servers import LOOPBACK, wait_until
from tests.made_up_shop import SHOP
from tests.pages import request


def put(served, draft, **headers):
    connection = http.client.HTTPConnection(LOOPBACK, served.port, timeout=60)
    connection.request("PUT", "/api/site?site=shop", json.dumps(draft), {"Content-Type": "application/json"} | headers)
    with connection.getresponse() as response:
        return response.status, response.read().decode()


def loaded(served):
    return json.loads(request(f"{served.url}api/site?site=shop")[1])["draft"]


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.fixture
def folder(tmp_path):
    save_site(replace(SHOP, model=tmp_path / "survey.model", devices=("cart-*",), origin=(41.0, 29.0)), tmp_path)
    with (tmp_path / "site.yaml").open("a") as file:
        file.write("# written by hand\n")
    return tmp_path


@pytest.fixture
def served(serve, folder):
    return serve(load_site(folder), folders={"shop": folder})


def test_saving_backs_up_the_old_files_and_keeps_all_that_the_page_does_not_show(served, folder):
    site, before, draft = load_site(folder), files(folder), loaded(served)
    draft["anchors"][0]["id"] = "=door"
    assert put(served, draft | {"name": "Corner shop"})[0] == 200
    expected = replace(site, name="Corner shop", anchors=(replace(site.anchors[0], id="=door"), site.anchors[1]))
    assert wait_until(lambda: served.saved, "the service to be told") == [load_site(folder)] == [expected]
    assert [files(former) for former in (folder / "former").iterdir()] == [before]
    assert "model: survey.model" in (folder / "site.yaml").read_text()
    assert "\n=" not in (folder / "anchors.csv").read_text()
    assert put(served, draft)[0] == 409


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "https://other.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Host": "rebound.example", "Origin": "http://rebound.example"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
        ({"Content-Type": "text/plain"}, 415),
    ],
)
def test_another_origin_cannot_save(served, folder, headers, status):
    before = files(folder)
    assert put(served, loaded(served) | {"name": "Theirs"}, **headers)[0] == status
    assert files(folder) == before


ANCHOR = {"id": "a", "x": 1, "y": 1, "floor": "1"}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"timezone": "Mars/Olympus"}, "unknown timezone"),
        ({"anchors": [ANCHOR, ANCHOR | {"id": "A"}]}, "already the id"),
        ({"anchors": [ANCHOR | {"x": 900}]}, "outside the outline"),
        ({"floors": []}, "at least one floor"),
        (
            {"floors": [{"id": "1", "features": [{"properties": {"kind": "zone"}}]}]},
            "shape 1 of floor 1 is a zone with no",
        ),
        ({"floors": [{"id": "1", "features": [], "picture": {"name": "../site.yaml", "width": 9}}]}, "is not a PNG"),
        ({"name": 5}, "Expected `str`"),
    ],
)
def test_a_site_that_could_not_be_read_back_changes_nothing(served, folder, change, cause):
    before = set(folder.iterdir()), files(folder)
    status, body = put(served, loaded(served) | change)
    assert (status, cause in body) == (400, True), body
    assert (set(folder.iterdir()), files(folder)) == before


def test_a_site_is_not_saved_if_its_model_does_not_fit_or_it_is_read_only(serve, folder):
    def check(site):
        raise InputError("was surveyed on other floors", site.model)

    served, before = serve(load_site(folder), folders={"shop": folder}, check=check), files(folder)
    assert put(served, loaded(served)) == (400, f"Not saved: {folder / 'survey.model'}: was surveyed on other floors.")
    assert put(serve(load_site(folder)), loaded(served))[0] == 403
    assert files(folder) == before
