"""Sends the Grafana setup to a running Grafana through its HTTP API.

Each item has a fixed uid, so a second push replaces the first.
"""

import os
from collections.abc import Callable, Iterator
from urllib.parse import unquote, urlsplit

from grafana_client import GrafanaApi
from grafana_client.client import GrafanaException

from aisleway.errors import InputError
from aisleway.net.credentials import check_login_in_url, read_secret
from dashboards.grafana.alerts import FOLDER_TITLE, FOLDER_UID, alert_rules
from dashboards.grafana.boards import dashboards
from dashboards.grafana.sources import InfluxDataSource, data_sources

TOKEN_VARIABLE = "AISLEWAY_GRAFANA_TOKEN"
"""The environment variable that holds the token of a Grafana service account."""
PASSWORD_VARIABLE = "AISLEWAY_GRAFANA_PASSWORD"
"""The environment variable that holds the password of the user in Grafana's URL."""
CA_VARIABLE = "AISLEWAY_GRAFANA_CA"
"""The environment variable that names the CA file with which to verify Grafana's certificate."""

_TIMEOUT_S = 30.0


def push(url: str, influx: InfluxDataSource, plans_url: str) -> Iterator[str]:
    """Create or replace the data sources, dashboards and alert rules in the Grafana at `url`.

    Yields a description of each once Grafana has accepted it. Raises InputError.
    """
    api, server = _connect(url)
    item = "the folder"
    try:
        if not _exists(api.folder.get_folder, FOLDER_UID):
            api.folder.create_folder(FOLDER_TITLE, FOLDER_UID)
        for source in data_sources(influx):
            item = f"the data source {source['name']}"
            if _exists(api.datasource.get_datasource_by_uid, source["uid"]):
                api.datasource.update_datasource_by_uid(source["uid"], source)
            else:
                api.datasource.create_datasource(source)
            yield item
        for dashboard in dashboards(plans_url):
            item = f"the dashboard {dashboard['title']}"
            api.dashboard.update_dashboard({"dashboard": dashboard, "folderUid": FOLDER_UID, "overwrite": True})
            yield item
        for rule in alert_rules():
            item = f"the alert rule {rule['title']}"
            # With no provenance, a rule can be changed in Grafana too.
            if _exists(api.alertingprovisioning.get_alertrule, rule["uid"]):
                api.alertingprovisioning.update_alertrule(rule["uid"], rule, disable_provenance=True)
            else:
                api.alertingprovisioning.create_alertrule(rule, disable_provenance=True)
            yield item
    except GrafanaException as error:
        hint = f"; set {TOKEN_VARIABLE} to the token of an Admin service account" * (error.status_code in (401, 403))
        message = str(error).replace(influx.secret, "***") if influx.secret else str(error)
        raise InputError(f"Grafana at {server} did not take {item}: {message[:300]}{hint}") from None
    except OSError as error:
        raise InputError(f"cannot reach Grafana at {server}: {str(error)[:300]}") from None


def _connect(url: str) -> tuple[GrafanaApi, str]:
    """Return a client for the Grafana at `url`, and that URL without its login, for use in messages."""
    try:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
            raise ValueError
    except ValueError:
        raise InputError("Grafana's URL must look like http://host:3000 or https://user@host/grafana") from None
    check_login_in_url(parts, "Grafana's", PASSWORD_VARIABLE)
    login: str | tuple[str, str] | None = read_secret(TOKEN_VARIABLE)
    if parts.username:
        login = (unquote(parts.username), unquote(parts.password or "") or read_secret(PASSWORD_VARIABLE) or "")
    host, prefix = parts.netloc.rpartition("@")[2], f"{parts.path.strip('/')}/".lstrip("/")
    verify = os.environ.get(CA_VARIABLE) or True
    api = GrafanaApi(login, host, url_path_prefix=prefix, protocol=parts.scheme, verify=verify, timeout=_TIMEOUT_S)
    return api, f"{parts.scheme}://{host}/{prefix}"


def _exists(get: Callable[[str], object], uid: str) -> bool:
    """Return whether the API call `get` finds an item with this uid."""
    try:
        answer = get(uid)
    except GrafanaException as error:
        if error.status_code != 404:
            raise
        return False
    if not isinstance(answer, dict):
        raise GrafanaException(0, answer, "the answer is a web page, not that of Grafana's API")
    return True
