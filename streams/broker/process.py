"""The program of the embedded broker's child process, which exits as soon as its standard input closes."""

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


def _run_proxy(settings_json: str) -> None:
    """Run the TLS and WebSocket proxy, and end the process if it fails.

    The imports are local, so that a broker without a proxy does not pay for them.
    """
    try:
        import asyncio

        import msgspec

        from streams.broker.proxy import ProxySettings, run_proxy

        asyncio.run(run_proxy(msgspec.json.decode(settings_json, type=ProxySettings)))
    except BaseException as error:
        print(f"error: the embedded broker's TLS and WebSockets failed: {error}", file=sys.stderr, flush=True)
    os._exit(1)


def main(settings_path: str, proxy: str | None = None) -> None:
    """Run rumqttd with a settings file, and the proxy too if `proxy` holds its `ProxySettings` as JSON."""
    # A service manager signals every process at once, but the parent still has its last outputs to send.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    # rumqttd reports ordinary packets as errors.
    logging.disable(logging.ERROR)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    if proxy:
        threading.Thread(target=_run_proxy, args=(proxy,), daemon=True).start()
    IotCoreBroker(config_path=settings_path).run_forever()


if __name__ == "__main__":
    main(*sys.argv[1:])
