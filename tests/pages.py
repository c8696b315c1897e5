"""Plain HTTP requests to a server that a test has started."""

import urllib.error
import urllib.request


def request(url, body=None):
    """The status and the body of the answer. With a body, it is a POST."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(url, body, timeout=60) as response:
            return response.status, response.read()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read()
