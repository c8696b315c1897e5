"""Fuzzes the parsers with atheris, which is not a dependency of the project. Run `pip install atheris`, then

    python -m tests.parsers.fuzz messages|adverts|kafka FOLDER -max_total_time=60

FOLDER keeps the corpus. Turn each failure that the fuzzer finds into a test next to this file.
"""

import sys
from pathlib import Path

import atheris

with atheris.instrument_imports(
    include=["aisleway", "gateways", "streams"], exclude=["gateways.simulator"], enable_loader_override=False
):
    from aisleway.messages import Message
    from streams.cluster.chunks import split
    from streams.cluster.serialization import serialize
    from tests.parsers import promises

_WORDS = ("NaN", '"nan"', '"inf"', "1e308", "-1e308", "1e999", "9" * 30, "9" * 400, "null", "[]", "{}", "\\u0000")


def messages(data):
    """Check one fuzzed message, given as a line with its topic and then its payload, between two valid samples."""
    topic, _, payload = data.partition(b"\n")
    message = Message(topic.decode(errors="replace"), payload, promises.NOW)
    sound = [sample for sample in promises.SAMPLES if sample.topic == message.topic]
    promises.check_messages([*sound, message, *sound])


def adverts(data):
    promises.check_advert(data)
    promises.check_hci_packet(data)


def main(target, folder, *options):
    serialized = serialize("test", 1, promises.check_messages(promises.SAMPLES)[0]).data
    check, seeds = {
        "messages": (messages, [sample.topic.encode() + b"\n" + sample.payload for sample in promises.SAMPLES]),
        "adverts": (
            adverts,
            [promises.HCI_PACKET, *map(bytes.fromhex, (promises.IBEACON, promises.UID, promises.TLM))],
        ),
        "kafka": (promises.check_kafka_record, [serialized, *split(serialized)]),
    }[target]
    (corpus := Path(folder, target)).mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds):
        (corpus / f"seed-{number}").write_bytes(seed)
    words = Path(folder, "words")
    words.write_text("".join('"' + "".join(f"\\x{byte:02x}" for byte in word.encode()) + '"\n' for word in _WORDS))
    atheris.Setup([sys.argv[0], str(corpus), f"-dict={words}", f"-artifact_prefix={folder}/", *options], check)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
