"""Measures the CPU time and memory of `aisleway gateway` under a flood of adverts: python -m benchmarks.agent_load

The agent runs in a process of its own. Each advert reaches it as one HCI packet, from a virtual controller. Linux only.
"""

import asyncio
import os
import random
import re
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable
from pathlib import Path

import click

from benchmarks.virtual_radio import Station, VirtualRadio
from gateways.adverts.codec import encode_advert
from gateways.adverts.frames import IBeacon
from streams.broker.embedded import EmbeddedBroker

_TAGS = [encode_advert(IBeacon("00112233-4455-6677-8899-aabbccddeeff", 1, number, -59)) for number in range(500)]
_PHONE = bytes.fromhex("02011a0aff4c0010050118aabbcc")
_KEYS = 10


def _beacon(number: int) -> tuple[str, bytes]:
    return (0xC1 << 40 | number % len(_TAGS)).to_bytes(6).hex(":"), _TAGS[number % len(_TAGS)]


def _stranger(number: int) -> tuple[str, bytes]:
    return (0x41 << 40 | number).to_bytes(6).hex(":"), _PHONE


async def _flood(station: Station, advert: Callable[[int], tuple[str, bytes]], rate: int, seconds: int) -> None:
    began = time.monotonic()
    for number in range(rate * seconds):
        time.sleep(max(0.0, began + number / rate - time.monotonic()))  # asyncio's timers would send them in pairs.
        mac, data = advert(number)
        station.report(mac, random.randint(-95, -45), data)
        await asyncio.sleep(0)
    await asyncio.sleep(0.5)


def _metric(url: str, name: str) -> float:
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{url}/metrics") as response:
        return float(re.findall(rf"^{name} (\S+)", response.read().decode(), re.MULTILINE)[0])


def _measure(advert: Callable[[int], tuple[str, bytes]], broker_url: str, rate: int, seconds: int) -> str:
    with VirtualRadio() as radio, tempfile.TemporaryDirectory() as folder:
        station, devices = radio.station(), Path(folder, "devices.csv")
        devices.write_text("id,key\n" + "".join(f"phone-{n},{os.urandom(16).hex()}\n" for n in range(_KEYS)))
        command = (sys.executable, "-m", "aisleway", "gateway", "--site", "load", "--id", "gw", "--mqtt", broker_url)
        options = ("--radio", station.radio, "--data", folder, "--devices", str(devices), "--http-port", "0")
        with subprocess.Popen((*command, *options), stderr=subprocess.PIPE, text=True) as agent:
            try:
                stderr = ""
                while "scanning" not in stderr:
                    if not (line := agent.stderr.readline() if agent.stderr else ""):
                        raise click.ClickException(f"the agent ended: {stderr}")
                    stderr += line
                url = re.findall(r"(http://\S+)/healthz", stderr)[0]
                used_s = _metric(url, "process_cpu_seconds_total")
                radio.run(_flood(station, advert, rate, seconds))
                used_s = _metric(url, "process_cpu_seconds_total") - used_s
                heard, waiting = (_metric(url, f"aisleway_gateway_{name}") for name in ("adverts_total", "spool_bytes"))
                peak_kib = int(re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{agent.pid}/status").read_text())[0])
            finally:
                agent.terminate()
    return (
        f"{heard:,.0f} of {rate * seconds:,} adverts, {used_s / seconds:.1%} of a core, "
        f"{peak_kib * 1024 / 1e6:.1f} MB at the peak, {waiting / 1e6:.1f} MB spooled"
    )


@click.command()
@click.option("--rate", default=1000, help="Adverts a second.")
@click.option("--seconds", default=60)
def main(rate: int, seconds: int) -> None:
    broker = EmbeddedBroker("127.0.0.1", 0, False)
    broker.start()
    try:
        click.echo(f"500 beacons: {_measure(_beacon, str(broker.address), rate, seconds)}")
        click.echo(f"a new address each time, {_KEYS} keys: {_measure(_stranger, str(broker.address), rate, seconds)}")
    finally:
        broker.stop()
    click.echo(f"500 beacons, broker away: {_measure(_beacon, str(broker.address), rate, seconds)}")


if __name__ == "__main__":
    main()
