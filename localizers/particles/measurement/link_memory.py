"""The running mean that a device keeps of each link, so that an error which lasts is counted only once.

A link's error is shadowing, which belongs to the place, plus noise that is new each second. Shadowing decorrelates as
the device moves, not as time passes (Gudmundson, "Correlation Model for Shadow Fading in Mobile Radio Systems"). So
each link keeps the mean of its readings, and each particle the place where those were taken. A new reading is weighed
by its innovation: its residual, less the share of the remembered residual that is still in it. For a device that
stands, that share is nearly 1, so its readings say that it has not moved, and almost nothing more of where it is.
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
"""The number of independent readings that each second of a sender's average is worth."""
_SKEWED_FROM_DB, _SKEWED_TO_DB = -12.0, 8.0
_USUAL_SHADOWING_DB = 4.0
"""The shadowing of the site for which `noise_db` is stated. The noise is scaled to each site's own shadowing."""
_MAPPED_NOISE = 1.5
"""The factor on the noise's variance for a mapped link, since the map's own errors change with each metre."""
_STALE_CORRELATION = 0.02
_FORGOTTEN_READINGS = 0.2
"""The faded number of readings at or below which a remembered link is not used."""
_NOISELESS_READINGS = 1000.0
"""A number of readings so large that their mean has practically no noise."""


@kernel
def assign_memory_entries(links: Links, memory: F32, recent_rssi: I8, tick: int) -> None:
    """Find each link's column in the link memory, or give it the least used column.

    A link whose sender averages also has its age and its number of readings adjusted for the time that it covers.
    """
    for k, source in enumerate(links.source):
        links.entry[k] = -1
        for entry in range(REMEMBERED_LINKS):
            links.entry[k] = entry if memory[SOURCE, entry] == source + 1 else links.entry[k]
    for k, source in enumerate(links.source):
        if links.entry[k] < 0:
            links.entry[k] = _least_used_entry(links, memory)
            memory[:, links.entry[k]] = 0
            memory[SOURCE, links.entry[k]] = source + 1
        if links.filtered[k]:  # An average covers the time since the last one, and dates from its middle.
            recent = recent_rssi[source % REMEMBERED_LINKS]
            seconds = min((tick - recent[REMEMBERED_VALUES]) & _TICK_MASK, _LONGEST_AVERAGE_S)
            recent[REMEMBERED_VALUES] = tick & _TICK_MASK
            links.readings[k] *= max(_READINGS_PER_S * seconds, 0.8)
            links.age_s[k] += max(seconds - 1, 0) / 2


@kernel
def _least_used_entry(links: Links, memory: F32) -> int:
    """Return the column of the link memory with the fewest recent readings, among those that `links` do not hold."""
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
def condition_on_memory(device: Device, links: Links, memory: F32, work: Workspace) -> None:
    """Condition each link's error on its remembered mean: fill `remembered`, `carried`, `variance` and `novelty`.

    It also corrects `links.rssi` for the skew of fading.
    """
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
        if device.placed_tick != device.tick:  # A Student-t at the last estimate allows for a body in the way.
            both = readings + links.readings[k]
            residual = (readings * mean + links.readings[k] * links.rssi[k]) / both - device.level_db
            residual -= expected_db(links, k, sources, work.radio, device.floor, device.centre_x, device.centre_y)
            surprise = residual**2 / (lasting + noise / min(both, 3.0) + device.level_variance)
            variance *= max((settings.degrees_of_freedom + surprise) / (settings.degrees_of_freedom + 1), 1.0)
        links.remembered[k], links.carried[k], links.variance[k] = mean, carried, variance
        links.novelty[k] = (1 - carried) ** 2 * (lasting + noise / links.readings[k]) / variance


@kernel
def update_link_memory(device: Device, links: Links, memory: F32) -> float:
    """Fade the link memory by how far the device has moved, and add the links. Return their share of its readings."""
    fading, added = np.exp(-device.decorrelation), 0.0
    for entry in range(REMEMBERED_LINKS):
        memory[READINGS, entry] *= fading
    for k, entry in enumerate(links.entry):
        memory[READINGS, entry] += links.readings[k]
        memory[MEAN, entry] += (links.rssi[k] - memory[MEAN, entry]) * links.readings[k] / memory[READINGS, entry]
        memory[LINK_LEVEL, entry] = links.level_db[k]
        added += links.readings[k]
    device.remembered_readings = device.remembered_readings * fading + added
    share = added / device.remembered_readings
    device.decorrelation *= 1 - share
    return float(share)


@kernel
def clear_link_memory(device: Device, memory: F32) -> None:
    """Discard the links' means, for when the cloud that was weighed by them is replaced."""
    memory[READINGS] = 0
    device.remembered_readings = device.decorrelation = device.contradiction = 0.0


@kernel
def remembered_links(memory: F32, accumulator: LinkAccumulator, work: Workspace) -> Links:
    """Return the remembered means as links with no noise. They are views of the accumulator."""
    links, count = links_in(accumulator, memory.shape[1]), 0
    for entry in range(REMEMBERED_LINKS):
        source = int(memory[SOURCE, entry]) - 1
        if memory[READINGS, entry] > _FORGOTTEN_READINGS and work.sources.trusted[source]:
            links.source[count], links.rssi[count] = source, memory[MEAN, entry]
            links.level_db[count], links.readings[count] = memory[LINK_LEVEL, entry], _NOISELESS_READINGS
            links.counted[count] = work.sources.detection_map.listens[source]
            count += 1
    return links_in(accumulator, count)
