"""The `aisleway calibrate` command, which fits a model to surveys and writes it to a file."""

from pathlib import Path

import click

from streams.commands.options import recordings_argument, site_argument


@click.command()
@site_argument
@recordings_argument
@click.option("--out", required=True, type=click.Path(dir_okay=False, path_type=Path), help="The model file to write.")
def calibrate(site_path: Path, recordings: tuple[Path, ...], out: Path) -> None:
    """Learn a radio model from surveys.

    A survey is a recording NAME.jsonl.gz with its truth, NAME.truth.csv, beside it.
    """
    from aisleway.console import progress
    from aisleway.errors import InputError
    from aisleway.files.recordings import recording_size
    from aisleway.site.folder import load_site
    from localizers.survey import fit_survey
    from localizers.survey_model import save_model
    from streams.offline.surveys import load_survey

    site = load_site(site_path)
    if not out.parent.is_dir():
        raise InputError("cannot be written: its folder does not exist", out)
    with progress("Reading", recording_size(recordings)) as advance:
        survey = load_survey(site, recordings, advance)
    with progress("Mapping", 1.0) as advance:
        model = fit_survey(site, survey, advance)
    if not model.anchors and not model.maps.emitters:
        raise InputError("no anchor is in the surveys, and no other emitter was heard often enough to be mapped")
    save_model(model, out)
    learned = [f"{len(survey.anchor_readings.rssi) + len(survey.emitter_readings.rssi):,} readings"]
    if site.anchors:
        learned.append(f"{len(model.anchors)} of {len(site.anchors)} anchors mapped")
        learned.append(f"{model.level_db:.1f} dBm at 1 m, exponent {model.exponent:.2f}")
    if maps := model.maps.floors:
        learned.append(f"{len(model.maps.emitters):,} other emitters on {len(maps)} of {len(site.floors)} floors")
    click.echo(f"Wrote {out}: {', '.join(learned)}")
