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
    from aisleway.recordings import recording_size
    from aisleway.site_files import load_site
    from localizers.survey import fit_survey
    from localizers.survey_model import save_model
    from streams.surveys import load_samples

    site = load_site(site_path)
    if not out.parent.is_dir():
        raise InputError("cannot be written: its folder does not exist", out)
    with progress("Reading", recording_size(recordings)) as advance:
        samples = load_samples(site, recordings, advance)
    with progress("Mapping", 1.0) as advance:
        model = fit_survey(site, samples, advance)
    save_model(model, out)
    click.echo(
        f"Wrote {out}: {len(samples.rssi):,} readings, {len(model.anchors)} of {len(site.anchors)} anchors mapped, "
        f"{model.level_db:.1f} dBm at 1 m, exponent {model.exponent:.2f}"
    )
