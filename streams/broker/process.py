"""The embedded broker's own process. It lives exactly as long as its standard input is open."""

import logging
import os
import signal
import sys
import threading

from iotcore import IotCoreBroker


def _end_with_parent() -> None:
    # The system closes the parent's end of the pipe however the parent ends, SIGKILL included.
    sys.stdin.buffer.read()
    os._exit(0)


def _run_front(description: str) -> None:
    """Its imports are spared a broker that has no front."""
    try:
        import asyncio

        import msgspec

        from streams.broker.proxy import ProxySettings, run_proxy

        asyncio.run(run_proxy(msgspec.json.decode(description, type=ProxySettings)))
    except BaseException as error:
        print(f"error: the embedded broker's TLS and WebSockets failed: {error}", file=sys.stderr, flush=True)
    os._exit(1)


def main(settings_path: str, proxy: str | None = None) -> None:
    # A service manager signals every process at once, but the parent still has its last outputs to send.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    # rumqttd reports ordinary packets as errors.
    logging.disable(logging.ERROR)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    if proxy:
        threading.Thread(target=_run_front, args=(proxy,), daemon=True).start()
    IotCoreBroker(config_path=settings_path).run_forever()


if __name__ == "__main__":
    main(*sys.argv[1:])
