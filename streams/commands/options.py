"""Arguments and options that several commands share."""

from pathlib import Path

import click

LOOPBACK = "127.0.0.1"
PORT = click.IntRange(0, 65535)

site_argument = click.argument("site_path", metavar="SITE", type=click.Path(path_type=Path))
recordings_argument = click.argument(
    "recordings", metavar="RECORDING..", nargs=-1, required=True, type=click.Path(path_type=Path)
)
model_option = click.option(
    "--model",
    "model_path",
    type=click.Path(path_type=Path),
    help="A model from `calibrate` or `learn`, in place of the site's.",
)
method_option = click.option("--method", metavar="NAME", default="default", help="The localization method.")
seed_option = click.option("--seed", type=int, default=0, help="The same input and seed give the same output.")
smooth_option = click.option("--smooth", is_flag=True, help="Use later readings too for each position, for reports.")
sites_argument = click.argument("sites", metavar="SITE...", nargs=-1, required=True, type=click.Path(path_type=Path))
influx_option = click.option("--influx", metavar="URL", help="Write the history to InfluxDB, as http://host:8086/NAME.")
mqtt_port_option = click.option("--mqtt-port", metavar="N", type=PORT, default=1883, help="The embedded broker's port.")
http_port_option = click.option("--http-port", metavar="N", type=PORT, default=8080, help="The staff page's port.")
