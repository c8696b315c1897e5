"""The `aisleway tune` command, which searches for a method's best settings on a site."""

from pathlib import Path

import click

from streams.commands.options import method_option, model_option, recordings_argument, seed_option, site_argument


@click.command()
@site_argument
@recordings_argument
@model_option
@method_option
@seed_option
@click.option("--trials", type=click.IntRange(min=2), default=40, help="The most sets of settings to try.")
def tune(
    site_path: Path, recordings: tuple[Path, ...], model_path: Path | None, method: str, seed: int, trials: int
) -> None:
    """Search a method's settings on walks with truth, and print them for site.yaml.

    The gain is measured on walks that were not fitted. If there is none, no settings are printed.
    """
    import yaml

    from aisleway.site.folder import load_site
    from localizers.radio_model import load_radio_model
    from streams.offline.evaluate import load_truths
    from streams.offline.tune import tune_method

    site = load_site(site_path)
    model = load_radio_model(site, model_path)
    found = tune_method(site, model, method, seed, recordings, load_truths(site, recordings), trials)
    gain_m = round(found.present_m - found.held_out_m, 2) + 0.0
    click.echo(f"# {method}: mean error on {found.walks} walks, after {found.candidates} trials")
    click.echo(f"#   {found.present_m:.2f} m with the present settings")
    click.echo(f"#   {found.fitted_m:.2f} m with the best, on the walks that chose them")
    click.echo(f"#   {found.held_out_m:.2f} m on each walk with the best for the others: a gain of {gain_m:.2f} m")
    if gain_m > 0:
        methods = {name: dict(given) for name, given in site.method_settings} | {method: found.settings}
        click.echo(yaml.safe_dump({"methods": methods}, sort_keys=False), nl=False)
    else:
        click.echo("# Keep the present settings.")
