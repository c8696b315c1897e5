"""Plain HTTP requests to a server that a test has started."""

import base64
import ssl
import urllib.error
import urllib.request


def basic(user, password):
    """Return the header of an HTTP Basic login."""
    return {"Authorization": f"Basic {base64.b64encode(f'{user}:{password}'.encode()).decode()}"}


def request(url, body=None, headers=None, method=None, ca=None):
    """Send a request and return the response's status and body. With a `body`, the default method is POST."""
    tls = [urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=ca))] if ca else []
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), *tls)
    try:
        with opener.open(urllib.request.Request(url, body, headers or {}, method=method), timeout=60) as response:
            return response.status, response.read()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read()


def headers_of(url, body=None, headers=None):
    """Send a request and return the response's headers. An error status raises HTTPError."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(urllib.request.Request(url, body, headers or {}), timeout=60) as response:
        return response.headers
