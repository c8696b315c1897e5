"""The `aisleway evaluate` command, which scores localization methods on recordings with truth."""

from pathlib import Path

import click

from streams.commands.options import model_option, recordings_argument, seed_option, site_argument, smooth_option


@click.command()
@site_argument
@recordings_argument
@model_option
@click.option(
    "--method",
    "methods",
    metavar="NAME",
    multiple=True,
    default=["default"],
    help="A method to score; may be repeated. `all` means every method that applies.",
)
@seed_option
@smooth_option
@click.option(
    "--plot", type=click.Path(dir_okay=False, path_type=Path), help="Draw tracks and errors: PNG, SVG or PDF."
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON line per method, not a table.")
def evaluate(
    site_path: Path,
    recordings: tuple[Path, ...],
    model_path: Path | None,
    methods: tuple[str, ...],
    seed: int,
    smooth: bool,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Score positions against the truth beside each recording.

    A recording with no truth, such as one of the anchors alone, is used and not scored.
    """
    import json

    from rich.console import Console

    from aisleway.site.folder import load_site
    from localizers.radio_model import load_radio_model
    from streams.offline.evaluate import evaluate_methods, load_truths, score_table

    site = load_site(site_path)
    model = load_radio_model(site, model_path)
    truths = load_truths(site, recordings)
    results = evaluate_methods(site, model, methods, seed, recordings, truths, smooth)
    if as_json:
        for result in results:
            click.echo(
                json.dumps({"method": result.method} | {k: round(v, 3) for k, v in result.score._asdict().items()})
            )
    else:
        console = Console()
        console.width = console.width if console.is_terminal else 200
        console.print(score_table(results, truths))
    if plot:
        from dashboards.evaluation_plot import draw_evaluation

        truth = [row for rows in truths.values() for row in rows]
        draw_evaluation(site, truth, {r.method: (r.positions, r.errors.metres) for r in results}, plot)
