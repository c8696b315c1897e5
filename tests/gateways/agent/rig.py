"""Runs agents on threads of this process, and reads what a subscribed client has received from them."""

import asyncio
import json
import threading
from contextlib import contextmanager

from aisleway.net.broker import parse_broker_url
from gateways.adverts.codec import encode_advert
from gateways.adverts.frames import IBeacon
from gateways.agent.agent import Agent
from gateways.agent.radio_factory import make_radio
from gateways.agent.settings import AgentSettings

TAG = IBeacon("00112233-4455-6677-8899-aabbccddeeff", 1, 7, -61)
TAG_ADVERT, TAG_MAC = encode_advert(TAG), "c1:a2:b3:c4:d5:e6"
PHONE_ADVERT = bytes.fromhex("02011a0aff4c0010050118aabbcc")
QUICK = {"batch_s": 0.1, "frame_s": 0.1, "advert_interval_s": 0.03, "retry_s": (0.1, 0.2)}


@contextmanager
def running_agent(name, url, radio, folder, devices=None, **settings):
    """Run an agent on a thread, and yield it. Its `.frames` lists every frame that it has decoded and forwarded."""
    settings = AgentSettings("test", name, **QUICK | settings)
    if isinstance(radio, str):
        radio = make_radio(radio, settings.key, settings.advert_interval_s)
    frames, stop = [], threading.Event()
    agent = Agent(settings, parse_broker_url(url), radio, folder / name, devices, lambda _, frame: frames.append(frame))
    agent.frames, agent.settings = frames, settings
    thread = threading.Thread(target=lambda: asyncio.run(agent.run(stop)))
    thread.start()
    try:
        yield agent
    finally:
        stop.set()
        thread.join()


def payloads(client, kind, name):
    return [json.loads(m.payload) for m in list(client.received) if m.topic == f"aisleway/test/{kind}/{name}"]


def readings(client, name):
    return [reading for scan in payloads(client, "scan", name) for reading in scan["readings"]]


def heard_ids(client, name):
    return {reading["id"] for reading in readings(client, name)}
