"""Names and creates the Kafka topics, and says which partition a site's records go to.

All topics have the same number of partitions, and Faust gives partition N of each to one worker. So a shard's batches,
its feedback and its checkpoint always reach the same worker.
"""

import asyncio
import logging
import re
import ssl
from dataclasses import dataclass

from aiokafka import errors
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.conn import create_conn

from aisleway.errors import InputError
from aisleway.ids import id_hash
from streams.cluster.kafka_address import KafkaAddress

log = logging.getLogger(__name__)

BATCHES, GUIDANCE, REPORTS, OUTPUTS, BRIDGE_STATE = "batches", "guidance", "reports", "outputs", "bridge-state"
"""The kinds of topic, each of which ends a topic's name. `GUIDANCE` carries the site stage's feedback."""
TABLE = "checkpoints"
CHECKPOINTS = f"{TABLE}-changelog"
"""The kind of topic that holds the workers' checkpoints. Faust dictates the name, as the changelog of `TABLE`."""

MODELS, MODEL_INDEX = "models", "model-index"
"""The kinds of topic that hold learned models, and each site's list of them. Only a learner creates them."""

DEFAULT_PARTITIONS = 12

_HOUR_MS = 3_600_000
_STREAM = {"retention.ms": 24 * _HOUR_MS, "segment.ms": _HOUR_MS}
# A takeover reads all that has not been compacted, so segments close early and are cleaned eagerly.
_COMPACTED = {
    "cleanup.policy": "compact",
    "segment.ms": 120_000,
    "min.cleanable.dirty.ratio": 0.1,
    "delete.retention.ms": _HOUR_MS,
}
_SETTINGS = dict.fromkeys((BATCHES, GUIDANCE, REPORTS, OUTPUTS), _STREAM) | {
    BRIDGE_STATE: _COMPACTED,
    CHECKPOINTS: _COMPACTED,
}
_LEARNER_SETTINGS = _SETTINGS | dict.fromkeys((MODELS, MODEL_INDEX), _COMPACTED)
_MAX_REPLICAS = 3
_RETRY_S = 1.0
_REQUEST_TIMEOUT_MS = 10_000
_REFUSALS = (
    errors.TopicAuthorizationFailedError,
    errors.ClusterAuthorizationFailedError,
    errors.SaslAuthenticationFailed,
    errors.UnsupportedSaslMechanismError,
    errors.IllegalSaslStateError,
    ssl.SSLCertVerificationError,
)
"""The errors that retrying cannot fix."""


@dataclass(frozen=True)
class TopicLayout:
    """The topic names and the number of partitions of one Aisleway cluster."""

    name: str
    """The cluster's name, which begins every topic's name and is the workers' consumer group."""
    partitions: int

    def topic(self, kind: str) -> str:
        """Return the name of this cluster's topic of one kind, such as `BATCHES`."""
        return f"{self.name}-{kind}"

    def kind(self, topic: str) -> str:
        """Return the kind of a topic, which is its name without the cluster's prefix."""
        return topic.removeprefix(f"{self.name}-")

    def partition(self, site: str, shard: int = 0) -> int:
        """Return the partition of one shard of a site. Records for the whole site go to that of shard 0."""
        return (id_hash(site) + shard) % self.partitions


def check_cluster_name(name: str) -> None:
    """Raise InputError if the name cannot begin the name of a Kafka topic."""
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,99}", name):
        raise InputError("--cluster begins the names of Kafka topics, so it may have only letters, digits, . _ and -")


async def open_layout(
    address: KafkaAddress, name: str, partitions: int | None, with_models: bool = False
) -> TopicLayout:
    """Create any missing topics and return the layout, waiting for Kafka as long as it takes.

    With `partitions` None, existing topics set the number, or else `DEFAULT_PARTITIONS` does. `with_models` adds the
    learner's topics.
    """
    logged_cause = None
    while True:
        admin = AIOKafkaAdminClient(**address.client_settings())
        try:
            await _check_reachable(address)
            await admin.start()
            if layout := await _create_topics(admin, name, partitions, with_models):
                return layout
        except _REFUSALS as error:
            raise InputError(f"cannot use Kafka at {address}: {error}") from None
        except (errors.KafkaError, OSError) as error:
            if (cause := str(error) or "it does not answer") != logged_cause:
                log.warning("waiting for Kafka at %s: %s", address, logged_cause := cause)
            await asyncio.sleep(_RETRY_S)
        finally:
            await admin.close()


async def _check_reachable(address: KafkaAddress) -> None:
    """Raise the connection error if no bootstrap server can be used. aiokafka's clients would only log it."""
    settings = address.client_settings()
    *others, last = settings.pop("bootstrap_servers")
    for server in (*others, last):
        host, _, port = server.rpartition(":")
        try:
            (await create_conn(host.strip("[]"), int(port), request_timeout_ms=_REQUEST_TIMEOUT_MS, **settings)).close()
        except (errors.KafkaError, OSError):
            if server == last:
                raise
        else:
            return


async def _create_topics(
    admin: AIOKafkaAdminClient, name: str, partitions: int | None, with_models: bool
) -> TopicLayout | None:
    """Return the layout if every topic exists. Otherwise request one missing topic and return None.

    Another process may be creating topics too, so only what Kafka lists on the next call counts.
    """
    listed = {topic["topic"]: len(topic["partitions"]) for topic in await admin.describe_topics()}
    kinds = _LEARNER_SETTINGS if with_models else _SETTINGS
    wanted = {TopicLayout(name, 1).topic(kind): settings for kind, settings in kinds.items()}
    counts = {topic: listed[topic] for topic in wanted if listed.get(topic)}
    layout = TopicLayout(name, partitions or next(iter(counts.values()), DEFAULT_PARTITIONS))
    for topic, count in counts.items():
        if count != layout.partitions:
            raise InputError(
                f"the Kafka topic {topic} has {count} partitions, not {layout.partitions}; "
                "the number is fixed when the topics are made, so start another --cluster to change it"
            )
    if len(counts) == len(wanted):
        return layout
    replicas = min(_MAX_REPLICAS, len((await admin.describe_cluster())["brokers"]))
    # One at a time, so that the first topic settles the number for everyone.
    topic = next(topic for topic in wanted if topic not in counts)
    settings = {key: str(value) for key, value in wanted[topic].items()}
    settings["min.insync.replicas"] = str(max(1, replicas - 1))
    response = await admin.create_topics([NewTopic(topic, layout.partitions, replicas, topic_configs=settings)])
    _, code, *details = response.topic_errors[0]
    if code not in (0, errors.TopicAlreadyExistsError.errno):
        if errors.for_code(code).retriable:
            raise errors.for_code(code)(*details)
        raise InputError(f"Kafka did not create the topic {topic}: {errors.for_code(code).message} {details}")
    await asyncio.sleep(0.05)
    return None
