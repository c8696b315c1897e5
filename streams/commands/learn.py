"""The `aisleway learn` command, which learns a model from recordings that have no truth."""

import os
from pathlib import Path

import click

from streams.commands.options import recordings_argument, site_argument


@click.command()
@site_argument
@recordings_argument
@click.option("--out", required=True, type=click.Path(dir_okay=False, path_type=Path), help="The model file to write.")
@click.option(
    "--model", "model_path", type=click.Path(path_type=Path), help="The model to start from, in place of the site's."
)
@click.option("--rounds", type=click.IntRange(1, 100), default=6, help="The most rounds of locating and mapping.")
def learn(site_path: Path, recordings: tuple[Path, ...], out: Path, model_path: Path | None, rounds: int) -> None:
    """Learn a radio model from ordinary walks, with no survey.

    If the result is not clearly better than the model that it started from, that model is written instead.
    """
    # More threads gain little, are far slower on a busy machine, and would make the model depend on the core count.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from aisleway.console import progress
    from aisleway.errors import InputError
    from aisleway.files.recordings import recording_size
    from aisleway.site.folder import load_site
    from localizers.radio_model import load_radio_model
    from localizers.survey_model import load_model, save_model
    from streams.learning.candidates import empty_model
    from streams.learning.learner import learn_model
    from streams.offline.walks import load_walks

    site = load_site(site_path)
    if not out.parent.is_dir():
        raise InputError("cannot be written: its folder does not exist", out)
    model_path = model_path or site.model
    radio_model = load_radio_model(site, model_path)
    if not radio_model.source_index:
        raise InputError(f"the site {site.id} has no anchors and no model: list anchors, or run `aisleway calibrate`")
    in_force = load_model(model_path) if model_path else empty_model(site)
    with progress("Reading", recording_size(recordings)) as advance:
        sample = load_walks(site, radio_model, recordings, advance)
    if not sample.walks:
        raise InputError(f"the recordings hold no walk in the site {site.id}; check the site's id and its anchors' ids")
    with progress("Learning", 1.0) as advance:
        result = learn_model(site, sample, in_force, advance, rounds)
    save_model(result.model or in_force, out)
    click.echo(result.verdict)
    if result.model and (summary := result.summary):
        click.echo(
            f"It learned from {summary.walks:,} walks of {summary.seconds / 60:,.0f} minutes in all, and covers "
            f"{summary.coverage:.0%} of the floor."
        )
        click.echo(
            f"The tracker's own estimate of its mean error is {summary.error_m:.1f} m, against "
            f"{summary.unlearned_error_m:.1f} m with nothing learned."
        )
    click.echo(f"Wrote {out}" if result.model else f"Wrote {out}, which holds what was known before")
