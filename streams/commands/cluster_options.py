"""The command-line options and the start-up checks that `bridge`, `worker` and `learner` share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from aisleway.errors import InputError
from streams.commands.options import LOOPBACK, PORT

if TYPE_CHECKING:
    from streams.cluster.process import ProcessOptions

Command = Callable[..., Any]


def cluster_options(http_port: int) -> Callable[[Command], Command]:
    """Return a decorator that adds the Kafka and monitoring options. `http_port` is the default port."""
    options = (
        click.option(
            "--kafka", metavar="ADDRESS", required=True, help="Kafka, as host:9092 or kafkas://user@host:9093."
        ),
        click.option("--cluster", metavar="NAME", default="aisleway", help="The prefix of the Kafka topics' names."),
        click.option(
            "--partitions", metavar="N", type=click.IntRange(1), help="The partitions of new topics.  [default: 12]"
        ),
        click.option("--host", metavar="ADDRESS", default=LOOPBACK, help="Where /healthz and /metrics listen."),
        click.option(
            "--http-port", metavar="N", type=PORT, default=http_port, help="The port of /healthz and /metrics."
        ),
    )

    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def process_options(kafka: str, cluster: str, partitions: int | None, host: str, http_port: int) -> "ProcessOptions":
    """Convert the values of `cluster_options` into `ProcessOptions`.

    If the default port is in use, a free one is taken instead, so that several processes can run on one machine.
    """
    from streams.cluster.kafka_address import parse_kafka_address
    from streams.cluster.process import ProcessOptions

    or_any_port = click.get_current_context().get_parameter_source("http_port") == ParameterSource.DEFAULT
    return ProcessOptions(parse_kafka_address(kafka), cluster, partitions, host, http_port, or_any_port)


@contextmanager
def needing_kafka_extra() -> Iterator[None]:
    """Turn a failed import of the Kafka libraries into an InputError that says how to install them."""
    try:
        yield
    except ModuleNotFoundError as error:
        if error.name not in ("aiokafka", "faust"):
            raise
        raise InputError('this command needs the kafka extra: in the checkout, run pip install ".[kafka]"') from None
