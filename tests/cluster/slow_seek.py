"""Runs `aisleway` as if Kafka were busy: the seek after a recovery is slow, and the agents wait to send meanwhile.

With UNPATCHED set, Faust's recovery is left unpatched.
"""

import asyncio
import os

from faust.transport.consumer import Consumer

from aisleway.cli import main
from streams.cluster import agents, faust_fixes

seek = Consumer.perform_seek


async def seek_slowly(consumer):
    await seek(consumer)
    limit, agents._MAX_UNSENT_BYTES = agents._MAX_UNSENT_BYTES, -1
    await asyncio.sleep(1.5)
    agents._MAX_UNSENT_BYTES = limit


if __name__ == "__main__":
    Consumer.perform_seek = seek_slowly
    if os.environ.get("UNPATCHED"):
        faust_fixes.patch_recovery = lambda _: None
    main()
