"""Rewrites native recordings as Sensor Logger would send them, following the app's UNITS.md and COORDINATES.md."""

import json
import math
import re
import uuid
from collections import defaultdict

import numpy as np
from scipy.spatial.transform import Rotation

from aisleway.files.recordings import read_recordings
from aisleway.messages import Message

_G = 9.80665
_NAMESPACE = "00112233445566778899"


def device_messages(recording, device=None):
    """Return the messages of `device` in a recording, or by default those of its first sender."""
    messages = read_recordings([recording])
    first = [] if device else [next(messages)]
    device = device or first[0].topic.rsplit("/", 1)[1]
    return first + [message for message in messages if message.topic.endswith(f"/{device}")]


def as_iphone_hears(messages):
    """Return native messages reduced to what iOS can know: no Wi-Fi, and an Eddystone UID in place of each MAC.

    To locate batches that `as_sensor_logger` made for iOS, calibrate on a survey that has gone through this function.
    """
    heard = []
    for message in messages:
        if "/scan/" in message.topic:
            payload = json.loads(message.payload)
            if payload.get("radio") == "wifi":
                continue
            for reading in payload["readings"]:
                reading.pop("mac", None)
                if _is_mac(reading["id"]):
                    reading["id"] = f"{_NAMESPACE}:{reading['id'].replace(':', '').lower()}"
            message = message._replace(payload=json.dumps(payload).encode())
        heard.append(message)
    return heard


def as_sensor_logger(
    messages, platform, standardised=False, batch_s=1.0, topic="sensor-logger", keep_radio=False, wifi_by_scan=False
):
    """Return the messages as Sensor Logger batches for `platform`, "android" or "ios", in order of arrival.

    Each device keeps its id. `keep_radio` lets iOS keep the Wi-Fi and the MACs that it cannot really have, so that only
    the motion differs. `wifi_by_scan` gives each Wi-Fi entry the time of its scan, and not the time when it was heard.
    """
    ios = {"android": False, "ios": True}[platform]
    hides_radio = ios and not keep_radio
    batches = defaultdict(list)
    for message in as_iphone_hears(messages) if hides_radio else messages:
        kind, device = message.topic.split("/")[2:]
        payload = json.loads(message.payload)
        records = batches[math.ceil(message.arrival / batch_s), device]
        if kind == "imu":
            records += _motion(payload, ios, standardised)
        elif kind == "scan" and payload.get("radio") == "wifi":
            for reading in payload["readings"]:
                t = payload["t"] if wifi_by_scan else reading.get("t", payload["t"])
                records.append(record("wifi", t, ssid="", bssid=reading["id"], level=reading["rssi"], frequency=2437))
        elif kind == "scan":
            records += [_advert(reading, payload["t"], hides_radio) for reading in payload["readings"]]
    numbers, rewritten = defaultdict(int), []
    for (period, device), records in sorted(batches.items()):
        rewritten.append(batch(numbers[device], period * batch_s, records, device, topic))
        numbers[device] += 1
    return rewritten


def record(name, t, **values):
    """Return one sensor's entry in a batch, with its time in nanoseconds."""
    return {"name": name, "time": round(t * 1e6) * 1000, "values": values}


def batch(number, arrival, records, device="phone", topic="sensor-logger"):
    """Return a message that holds one Sensor Logger batch of `records`."""
    payload = {"messageId": number, "sessionId": "session", "deviceId": device, "payload": records}
    return Message(topic, json.dumps(payload).encode(), arrival)


def _is_mac(name):
    return re.fullmatch(r"(\w\w:){5}\w\w", name) is not None


def _advert(reading, sent, hides_address):
    name, tx = reading["id"], int(reading.get("tx", -59))
    values = {"rssi": reading["rssi"], "txPowerLevel": None, "manufacturerData": None}
    if match := re.fullmatch(r"([\w-]{36}):(\d+):(\d+)", name):
        identity = f"{match[1].replace('-', '')}{int(match[2]):04x}{int(match[3]):04x}"
        values["manufacturerData"] = f"4c000215{identity}{tx % 256:02x}"
    elif re.fullmatch(r"\w{20}:\w{12}", name):
        frame = f"00{(tx + 41) % 256:02x}{name.replace(':', '')}0000"
        values["serviceData"] = f"0000feaa-0000-1000-8000-00805f9b34fb:{frame}"
    address = str(uuid.uuid5(uuid.NAMESPACE_OID, name)) if hides_address else reading.get("mac", name)
    return record(f"bluetooth-{address.replace(':', '').upper()}", reading.get("t", sent), id=address.upper(), **values)


def _motion(imu, ios, standardised):
    total = np.array(imu["accel"], float).reshape(-1, 3)
    sensors = {"gyroscope": imu.get("gyro"), "magnetometer": imu.get("mag")}
    records = []
    if imu.get("rotation"):
        rotation = Rotation.from_quat(imu["rotation"])
        gravity = rotation.inv().apply((0, 0, _G))
        if ios:  # The world frame of iOS has north along x and west along y.
            rotation = Rotation.from_euler("z", -90, degrees=True) * rotation
        angles = rotation.as_euler("ZXY", suppress_warnings=True) * (1 if ios and not standardised else (-1, -1, 1))
        for t, row in zip(imu["times"], np.hstack((rotation.as_quat(), angles)).tolist(), strict=True):
            names = ("qx", "qy", "qz", "qw", "yaw", "pitch", "roll")
            records.append(record("orientation", t, **dict(zip(names, row, strict=True))))
    else:
        gravity = np.broadcast_to(total.mean(axis=0), total.shape)
    sign = -1 if ios and not standardised else 1
    sensors |= {"accelerometer": (sign * (total - gravity)).tolist(), "gravity": (sign * gravity).tolist()}
    if not ios:
        sensors["totalacceleration"] = total.tolist()
    for name, rows in sensors.items():
        records += [record(name, t, x=x, y=y, z=z) for t, (x, y, z) in zip(imu["times"], rows or (), strict=False)]
    return records
