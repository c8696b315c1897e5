"""Compiles the numba kernels ahead of the first real tick, which cannot wait for a compilation."""

from dataclasses import replace

import msgspec

from aisleway.messages import Imu, Message, Reading, Scan
from aisleway.pseudonyms import without_pseudonyms
from aisleway.site.records import Site
from aisleway.topics import topic
from localizers.methods import Maker
from localizers.radio_model import RadioModel
from streams.pipeline import Pipeline

_START = 1e9
_SECONDS = 4


def warm_up(site: Site, model: RadioModel, method: str | Maker) -> int:
    """Compile the kernels by tracking a made-up phone in a throwaway pipeline. Return the number of outputs."""
    pipeline = Pipeline(replace(without_pseudonyms(site), devices=None), model, method)
    readings = [Reading(source, -70.0) for source in list(model.source_index)[:3]]
    outputs = 0
    for second in range(_SECONDS):
        t = _START + second
        scan = msgspec.json.encode(Scan(t, readings))
        imu = msgspec.json.encode(Imu(t, [t], [(0.0, 0.0, 9.8)]))
        for kind, payload in (("scan", scan), ("imu", imu)):
            outputs += len(pipeline.accept(Message(topic(site.id, kind, "warm-up"), payload, t)))
    return outputs + len(pipeline.finish())
