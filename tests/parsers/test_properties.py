"""Seeded property tests of every parser of messages and adverts."""

import copy
import json
from contextlib import suppress
from functools import cache

import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st

from aisleway.errors import InputError
from aisleway.ids import MAX_ID_LENGTH, normalize_id
from aisleway.messages import Message
from aisleway.topics import parse_topic, topic
from benchmarks.scenes import positions_in
from streams.cluster import chunks
from streams.cluster.serialization import deserialize, serialize
from streams.stages import tally
from tests.parsers import promises
from tests.parsers.promises import DOCUMENTS, NOW, SAMPLES, SITE, check_messages
from tests.scans import heard, run

WILD = (float("nan"), float("inf"), "nan", "-inf", 1e308, -1e308, 10**30, 10**400, 4e9, 4e18, 0, -1, "", "x" * 5000)
VALUES = st.recursive(
    st.sampled_from(WILD) | st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=3,
)


def seeded(examples):
    return settings(derandomize=True, deadline=None, max_examples=examples, database=None)


def paths(node):
    for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        yield (key,)
        yield from ((key, *rest) for rest in paths(node[key]))


def changed(name, path, value):
    document = node = copy.deepcopy(DOCUMENTS[name])
    for key in path[:-1]:
        node = node[key]
    node[path[-1]] = value
    return Message(name, json.dumps(document).encode(), NOW)


def damaged(data):
    def splice(at, cut, junk):
        return data[:at] + junk + data[at + cut :]

    return st.builds(splice, st.integers(0, len(data)), st.sampled_from((0, 1, 1, 4, len(data))), st.binary(max_size=4))


CORRUPTED = st.one_of(
    *(st.builds(changed, st.just(name), st.sampled_from(list(paths(DOCUMENTS[name]))), VALUES) for name in DOCUMENTS),
    *(
        damaged(sample.payload).map(lambda payload, sample=sample: sample._replace(payload=payload))
        for sample in SAMPLES
    ),
)


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda sample: sample.topic)
def test_each_sample_is_valid_before_it_is_corrupted(sample):
    (batch,) = check_messages([SAMPLES[0], sample])
    assert tally.by_outcome(batch.tally, "message")["applied"] == 2
    assert not tally.by_outcome(batch.tally)["rejected"]


@pytest.mark.parametrize("name", DOCUMENTS)
def test_a_wild_value_in_any_field_is_counted_once_and_passes_nothing_invalid_on(name):
    for value in WILD:
        messages = [changed(name, path, value) for path in paths(DOCUMENTS[name])]
        (batch,) = check_messages([SAMPLES[0], *messages])
        assert sum(tally.by_outcome(batch.tally, "message").values()) == 1 + len(messages)


@seeded(200)
@given(st.lists(CORRUPTED, min_size=1, max_size=4))
@pytest.mark.slow
def test_any_corrupted_message_is_counted_once_and_passes_nothing_invalid_on(messages):
    (batch,) = check_messages([SAMPLES[0], *messages])
    assert sum(tally.by_outcome(batch.tally, "message").values()) == 1 + len(messages)


@cache
def undisturbed():
    return positions_in(run(heard({"id": "bystander"}), SITE)[0])


@seeded(40)
@given(st.lists(CORRUPTED, min_size=3, max_size=8))
@pytest.mark.slow
def test_no_corrupted_message_moves_another_devices_position(messages):
    positions = positions_in(run(heard({"id": "bystander"}) + messages, SITE)[0])
    assert [p for p in positions if p.device == "bystander"] == undisturbed() != []
    assert all(abs(p.x) < 50 and abs(p.y) < 50 and 0 < p.accuracy < 200 for p in positions)


LEVELS = st.sampled_from(sorted({level for s in SAMPLES for level in s.topic.split("/")})) | st.text(max_size=4)


@seeded(150)
@given(st.sampled_from(SAMPLES), st.sampled_from(SAMPLES), st.integers(0, 4), st.lists(LEVELS, max_size=2))
def test_any_payload_on_any_topic_is_counted_once(addressed, sample, at, new_levels):
    levels = addressed.topic.split("/")
    levels[at : at + 1] = new_levels
    (batch,) = check_messages([SAMPLES[0], sample._replace(topic="/".join(levels))])
    assert sum(tally.by_outcome(batch.tally, "message").values()) == 2


@seeded(200)
@given(st.text(st.characters(categories="LNPS")) | st.text("0123456789abcdefABCDEF:- ٣İ", min_size=11, max_size=42))
def test_a_normalized_id_stays_the_same_through_a_topic(spelling):
    try:
        name = normalize_id(spelling)
    except ValueError:
        reject()
    assert 0 < len(name) <= MAX_ID_LENGTH
    assert normalize_id(parse_topic(topic("test", "scan", name)).name) == name


@seeded(200)
@given(st.binary(max_size=60) | damaged(promises.HCI_PACKET))
def test_any_hci_packet_gives_only_valid_reports(packet):
    promises.check_hci_packet(packet)


@seeded(200)
@given(st.data())
def test_a_damaged_kafka_record_is_refused_or_gives_what_was_sent(data):
    (value,) = chunks.split(serialized())
    with suppress(InputError):
        assert chunks.ChunkAssembler().join(data.draw(damaged(value))) in (None, serialized())
    promises.check_kafka_record(data.draw(damaged(serialized())))


def test_an_array_whose_type_numpy_cannot_parse_is_a_damaged_record():
    """Found by the fuzzer."""
    with pytest.raises(InputError, match="damaged"):
        deserialize(serialized().replace(b"<i4", b",i4", 1))


@seeded(30)
@given(st.randoms())
def test_the_chunks_of_two_records_join_in_any_order(random):
    wholes = {serialized(), serialized()[::-1]}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunks, "CHUNK_BYTES", 200)
        values = [value for whole in sorted(wholes) for value in chunks.split(whole)]
    random.shuffle(values)
    assert set(map(chunks.ChunkAssembler().join, values)) == wholes | {None}


@cache
def serialized():
    return serialize(SITE.id, 1, check_messages(SAMPLES)[0]).data
