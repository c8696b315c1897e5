from dataclasses import replace

import pytest

from aisleway.errors import InputError
from aisleway.site.records import Privacy
from streams.cluster.worker import WorkerOptions, prepare
from tests.streams.live.room import room


def test_a_worker_refuses_a_method_that_any_of_its_sites_cannot_serve():
    """The worker needs no pseudonym key for the first site, since only the bridge sees raw ids."""
    first = replace(room(), privacy=Privacy(pseudonyms=True))
    bare = replace(room("bare"), anchors=())
    with pytest.raises(InputError, match=r"^bare: .*trilateration"):
        prepare([first, bare], WorkerOptions(None, "trilateration", None, None, 30))
