"""What a device remembers of each link, so that an error which lasts is counted only once.

A link's error is shadowing, which belongs to the place, plus noise that is new each second. Shadowing decorrelates as
the device moves, not as time passes (Gudmundson, "Correlation Model for Shadow Fading in Mobile Radio Systems"). So
each link keeps the mean of its readings, and each particle the place where those were taken. A new reading is weighed
by its innovation: its residual, less the share of the remembered residual that is still in it. At a stand that
share is nearly 1. Its readings then say that it has not moved, and almost nothing more of where it is.
"""

import numpy as np

from aisleway.arrays import F32, I8
from localizers.kernel import kernel
from localizers.particles.motion.stillness import walking
from localizers.particles.state.device import LINK_LEVEL, MEAN, READINGS, REMEMBERED_VALUES, SLOW_COUNT, SOURCE, Device
from localizers.particles.state.links import REMEMBERED_LINKS, LinkAccumulator, Links, expected_db, is_mapped, links_in
from localizers.particles.state.workspace import Workspace

_TICK_MASK = 127
_LONGEST_AVERAGE_S = 5
_READINGS_PER_S = 0.5
"""What each second of a sender's average is worth."""
_SKEWED_FROM_DB, _SKEWED_TO_DB = -12.0, 8.0
_USUAL_SHADOWING_DB = 4.0
"""`noise_db` is for a site with this much shadowing, and is scaled to each site's own."""
_MAPPED_NOISE = 1.5
"""About a map the noise has this much more variance, since the map's own errors change with each metre."""
_STALE_CORRELATION = 0.02
_FORGOTTEN_READINGS = 0.2
_COUNTLESS = 1000.0


@kernel
def recall(links: Links, memory: F32, recent_rssi: I8, tick: int) -> None:
    """Find each link's column in `memory`, or give it the column that has been out of use the longest."""
    for k, source in enumerate(links.source):
        links.entry[k] = -1
        for entry in range(REMEMBERED_LINKS):
            links.entry[k] = entry if memory[SOURCE, entry] == source + 1 else links.entry[k]
    for k, source in enumerate(links.source):
        if links.entry[k] < 0:
            links.entry[k] = _stalest(links, memory)
            memory[:, links.entry[k]] = 0
            memory[SOURCE, links.entry[k]] = source + 1
        if links.filtered[k]:  # It stands for the time since the last, and is from the middle of that.
            recent = recent_rssi[source % REMEMBERED_LINKS]
            seconds = min((tick - recent[REMEMBERED_VALUES]) & _TICK_MASK, _LONGEST_AVERAGE_S)
            recent[REMEMBERED_VALUES] = tick & _TICK_MASK
            links.readings[k] *= max(_READINGS_PER_S * seconds, 0.8)
            links.age_s[k] += max(seconds - 1, 0) / 2


@kernel
def _stalest(links: Links, memory: F32) -> int:
    stalest, least = 0, 1e30
    for entry in range(REMEMBERED_LINKS):
        use = memory[SLOW_COUNT, entry] + memory[READINGS, entry]
        if use < least:
            is_taken = False
            for k in range(len(links.entry)):
                is_taken |= links.entry[k] == entry
            if not is_taken:
                stalest, least = entry, use
    return stalest


@kernel
def noise_variance(work: Workspace) -> float:
    """Return the variance of the part of one reading's error that does not last, in dB²."""
    return float((work.settings.noise_db * work.radio.shadowing_db / _USUAL_SHADOWING_DB) ** 2)


@kernel
def condition(device: Device, links: Links, memory: F32, work: Workspace) -> None:
    """Work out how much of each link's remembered error is still in its new readings, and what is left."""
    settings, sources = work.settings, work.sources
    correlation = np.exp(-device.decorrelation)
    # After some seconds' walk, a reading's change from the mean is the device's move and no longer fading.
    skew = settings.fading_skew_per_db * min(correlation / _STALE_CORRELATION, 1.0)
    # A map takes out most of the shadowing, but not the multipath, which lasts while the device stands.
    mapped_share = 1 + (settings.surveyed_lasting_share - 1) * walking(device, settings)
    for k, source in enumerate(links.source):
        mean, readings = memory[MEAN, links.entry[k]], memory[READINGS, links.entry[k]]
        if readings:  # Multipath fades are deep and its peaks are low, so readings are bent back to symmetry.
            links.rssi[k] += skew * min(max(links.rssi[k] - mean, _SKEWED_FROM_DB), _SKEWED_TO_DB) ** 2
        lasting, noise = work.radio.shadowing_db**2, noise_variance(work)
        if is_mapped(source, sources, device.floor):
            lasting, noise = lasting * mapped_share, noise * _MAPPED_NOISE
        elif sources.floor[source] != device.floor:
            lasting += settings.floor_loss_spread_db**2
        carried = correlation * lasting * readings / (lasting * readings + noise)
        variance = noise / links.readings[k] + lasting * (1 - carried * correlation)
        if device.began != device.tick:  # A Student-t, taken at the last estimate, forgives a body in the way.
            both = readings + links.readings[k]
            residual = (readings * mean + links.readings[k] * links.rssi[k]) / both - device.level_db
            residual -= expected_db(links, k, sources, work.radio, device.floor, device.centre_x, device.centre_y)
            surprise = residual**2 / (lasting + noise / min(both, 3.0) + device.level_variance)
            variance *= max((settings.degrees_of_freedom + surprise) / (settings.degrees_of_freedom + 1), 1.0)
        links.remembered[k], links.carried[k], links.variance[k] = mean, carried, variance
        links.novelty[k] = (1 - carried) ** 2 * (lasting + noise / links.readings[k]) / variance


@kernel
def remember(device: Device, links: Links, memory: F32) -> float:
    """Add the links to the memory, which first fades as far as the device has moved. Return their share of it."""
    fading, added = np.exp(-device.decorrelation), 0.0
    for entry in range(REMEMBERED_LINKS):
        memory[READINGS, entry] *= fading
    for k, entry in enumerate(links.entry):
        memory[READINGS, entry] += links.readings[k]
        memory[MEAN, entry] += (links.rssi[k] - memory[MEAN, entry]) * links.readings[k] / memory[READINGS, entry]
        memory[LINK_LEVEL, entry] = links.level_db[k]
        added += links.readings[k]
    device.readings = device.readings * fading + added
    share = added / device.readings
    device.decorrelation *= 1 - share
    return float(share)


@kernel
def forget(device: Device, memory: F32) -> None:
    """Forget the links' means, since the cloud that has weighed them is gone."""
    memory[READINGS] = 0
    device.readings = device.decorrelation = device.contradiction = 0.0


@kernel
def remembered_links(memory: F32, tally: LinkAccumulator, work: Workspace) -> Links:
    """Return the links' means, as if all of their noise had averaged out. They lie in `tally`."""
    links, count = links_in(tally, memory.shape[1]), 0
    for entry in range(REMEMBERED_LINKS):
        source = int(memory[SOURCE, entry]) - 1
        if memory[READINGS, entry] > _FORGOTTEN_READINGS and work.sources.trusted[source]:
            links.source[count], links.rssi[count] = source, memory[MEAN, entry]
            links.level_db[count], links.readings[count] = memory[LINK_LEVEL, entry], _COUNTLESS
            links.counted[count] = work.sources.audience.listens[source]
            count += 1
    return links_in(tally, count)
