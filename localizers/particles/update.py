"""One tick of the filter for many devices: propagate, reweight, estimate, resample."""

from typing import Any, NamedTuple

import numpy as np

from aisleway.arrays import F32, I32
from localizers.free_space import FreeSpace
from localizers.interface import Estimates, Heard
from localizers.kernel import entry_kernel, f32, kernel
from localizers.particles.cloud import *
from localizers.particles.likelihood import WEIGHING_ROWS, weigh
from localizers.particles.links import Links, merge_links
from localizers.particles.motion import change_velocities, move_within_plan, propose_moves
from localizers.particles.noise import Noise, draw, mix
from localizers.particles.seeding import scatter, search_box
from localizers.particles.settings import TrackerSettings
from localizers.radio_model import Sources

DEVICE = np.dtype(
    [
        ("key", np.int64),
        ("tick", np.int64),
        ("count", np.int64),
        ("floor", np.int64),
        ("level_db", np.float64),
        ("level_variance", np.float64),
        ("geometry", np.float64),
    ]
)
_PROBES = 64


@kernel
def probe(links, sources, space, floor, device, noise, key, settings, probes, rows, indexes):
    box = search_box(links, sources, space, floor, device.level_db)
    scatter(probes, 0, _PROBES, box, device.level_db, space, floor, noise, mix(key, 30 + floor), settings)
    fit = weigh(probes, links, sources, floor, device.level_variance, settings, rows, indexes[:_PROBES])
    return normalize(fit, rows[1, :_PROBES])[0] - np.log(_PROBES)


@entry_kernel
def update(tick, slots, heard, devices, clouds, doubts, sources, space, noise, settings, row_of, out):
    most = settings.particles
    rows = np.empty((WEIGHING_ROWS, most), np.float32)
    weights = np.empty(most, np.float32)
    whole = np.empty((2, most), np.int32)
    probes = np.empty((QUANTITIES, _PROBES), np.float32)
    for d in range(len(slots)):
        device, cloud, doubt = devices[slots[d]], clouds[slots[d]], doubts[slots[d]]
        key = mix(device.key, tick)
        links = merge_links(heard, d, sources, settings, row_of)
        heard_any = len(links.source) > 0
        count = most
        if device.count == 0:
            if not heard_any:
                out.floor[d] = -1
                continue
            device.level_variance = settings.level_sd**2
            best = -1e9
            for k in range(min(3, len(links.source))):
                floor = sources.floor[links.source[k]]
                e = probe(links, sources, space, floor, device, noise, key, settings, probes, rows, whole[0])
                if e > best:
                    best, device.floor = e, floor
            box = search_box(links, sources, space, device.floor, 0.0)
            scatter(cloud, 0, count, box, 0.0, space, device.floor, noise, key, settings)
            device.count = count
        else:
            for past in range(max(device.tick + 1, tick - 30), tick + 1):
                past_key = mix(device.key, past)
                change_velocities(cloud, count, noise, past_key, settings)
                propose_moves(cloud, count, noise, past_key, settings, rows[0], rows[1])
                move_within_plan(
                    cloud,
                    rows[0],
                    rows[1],
                    space,
                    device.floor,
                    noise,
                    past_key,
                    settings,
                    whole[0, :count],
                    whole[1, :count],
                )
                device.level_variance += settings.level_walk**2
        device.tick = tick
        log_weight, weight = cloud[LOG_WEIGHT, :count], weights[:count]
        effective = normalize(log_weight, weight)[1]
        evidence = 0.0
        if heard_any:
            fit = weigh(cloud, links, sources, device.floor, device.level_variance, settings, rows, whole[0, :count])
            for i in range(count):
                log_weight[i] += fit[i]
            evidence, effective = normalize(log_weight, weight)
            information = weighted_mean(rows[2], weight) * settings.level_temper
            device.level_variance = 1 / (1 / device.level_variance + information)
            device.level_db = weighted_mean(cloud[LEVEL], weight)
        x, y = weighted_mean(cloud[X], weight), weighted_mean(cloud[Y], weight)
        variance = weighted_variance(cloud[X], weight, x) + weighted_variance(cloud[Y], weight, y)
        if heard_any:
            info = 1e-3
            for k in range(len(links.source)):
                s = links.source[k]
                d2 = (x - sources.x[s]) ** 2 + (y - sources.y[s]) ** 2 + sources.height_m[s] ** 2 + variance
                info += (sources.exponent[s] * 4.34) ** 2 / d2
            device.geometry = 4 / info if device.geometry == 0 else 0.8 * device.geometry + 0.2 * 4 / info
        out.floor[d], out.x[d], out.y[d] = device.floor, x, y
        out.accuracy[d] = settings.spread_scale * np.sqrt(variance + settings.sys_db**2 * device.geometry)
        lost = -1
        if heard_any:
            for floor in range(len(doubt)):
                near = floor == device.floor
                for k in range(min(3, len(links.source))):
                    near |= sources.floor[links.source[k]] == floor
                gain = -1.0
                if near:
                    gain = (
                        probe(links, sources, space, floor, device, noise, key, settings, probes, rows, whole[0])
                        - evidence
                    )
                doubt[floor] = max(doubt[floor] + min(gain, settings.lost_at / 2) - settings.lost_drift, 0.0)
                if doubt[floor] > settings.lost_at:
                    lost = floor
        uniform = draw(noise.uniform, mix(key, 20), 1)[0]
        if lost >= 0:
            resample(cloud, weight, uniform, whole[0, : count // 4], rows[0])
            device.floor = lost
            box = search_box(links, sources, space, lost, device.level_db)
            scatter(cloud, count // 4, count, box, device.level_db, space, lost, noise, key, settings)
            cloud[LOG_WEIGHT, :count] = -np.log(count)
            doubt[:] = 0
        elif effective < settings.resample_below * count:
            resample(cloud, weight, uniform, whole[0, :count], rows[0])
