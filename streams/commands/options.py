"""Arguments and options that several commands share."""

from pathlib import Path

import click

site_argument = click.argument("site_path", metavar="SITE", type=click.Path(path_type=Path))
recordings_argument = click.argument(
    "recordings", metavar="RECORDING..", nargs=-1, required=True, type=click.Path(path_type=Path)
)
model_option = click.option(
    "--model", "model_path", type=click.Path(path_type=Path), help="A model from `calibrate`, in place of the site's."
)
method_option = click.option("--method", metavar="NAME", default="default", help="The localization method.")
seed_option = click.option("--seed", type=int, default=0, help="The same input and seed give the same output.")
smooth_option = click.option("--smooth", is_flag=True, help="Estimate each place with hindsight, for reports.")
