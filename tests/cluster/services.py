"""`make services`: Mosquitto, Kafka and InfluxDB on their usual ports of loopback, with data in build/services."""

import sys
from contextlib import ExitStack
from pathlib import Path

from gateways.signals import stop_on_signals
from testbed.cluster_servers import InfluxDB, Kafka
from testbed.servers import MissingProgramError, Mosquitto, free_port, is_listening


def main(folder):
    with stop_on_signals() as stop, ExitStack() as stack:
        servers = []
        for kind, port, option in ((Mosquitto, 1883, "--mqtt"), (Kafka, 9092, "--kafka"), (InfluxDB, 8086, "--influx")):
            server = kind(folder / kind.__name__.lower(), free_port() if is_listening(port) else port)
            servers.append(stack.enter_context(server))
            print(f"{kind.__name__:10} {option} {server.url}", flush=True)
        print(f"Their data and logs are in {folder}. Ctrl-C stops them.", flush=True)
        while not stop.wait(0.5):
            for server in servers:
                if server.process.poll() is not None and not stop.wait(0.5):
                    sys.exit(f"{type(server).__name__} has ended; see {server.log}")


if __name__ == "__main__":
    try:
        main(Path(sys.argv[1] if sys.argv[1:] else "build/services").resolve())
    except MissingProgramError as error:
        sys.exit(str(error))
