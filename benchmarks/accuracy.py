"""Measures the default tracker's accuracy, and prints the tables of docs/understand/accuracy.md.

python -m benchmarks.accuracy ../shared/data [office] [mall] [simulated]
"""

import logging
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from aisleway.messages import Message
from aisleway.site.plan import Plan
from benchmarks import scenes
from benchmarks.recorded import (
    a_third,
    mean_score,
    recorded_walks,
    rewritten,
    score,
    smoothed_score,
    surveyed_model,
    with_references,
)
from localizers.scoring import Score

SEEDS = 3

Rows = Iterator[tuple[str, Callable[[int], Score]]]
"""The rows of one table, each a label and a function that scores the case for a seed."""


def office(data: Path) -> Rows:
    """Yield the cases of the real office, with and without its survey."""
    scene = recorded_walks(folder := data / "office")
    linked = with_references(scene, folder).messages
    model = surveyed_model(scene.site, folder)
    yield "No survey", lambda seed: score(scene, seed=seed)
    yield "No survey, anchors hear each other", lambda seed: score(scene, linked, seed=seed)
    yield "No survey, `--smooth`", lambda seed: smoothed_score(scene, seed=seed)
    yield "Surveyed", lambda seed: score(scene, None, model, seed)
    yield "Surveyed, `--smooth`", lambda seed: smoothed_score(scene, model, seed)


def mall(data: Path) -> Rows:
    """Yield the cases of the real mall: with every kind of input, and with each left out in turn."""
    scene = recorded_walks(folder := data / "mall")
    model = surveyed_model(scene.site, folder)

    def without(is_left_out: Callable[[Message], bool]) -> Callable[[int], Score]:
        return lambda seed: score(scene, [m for m in scene.messages if not is_left_out(m)], model, seed)

    yield "All sources", lambda seed: score(scene, None, model, seed)
    yield "All sources, `--smooth`", lambda seed: smoothed_score(scene, model, seed)
    yield "No steps (no `imu` messages)", without(lambda m: "/imu/" in m.topic)
    yield "No Wi-Fi", without(lambda m: b'"wifi"' in m.payload)
    yield "No BLE", without(lambda m: "/scan/" in m.topic and b'"wifi"' not in m.payload)
    bare = replace(scene.site, floors=tuple(replace(floor, plan=Plan()) for floor in scene.site.floors))
    bare_model = surveyed_model(bare, folder)
    yield "No plan", lambda seed: score(scene._replace(site=bare), None, bare_model, seed)
    for label, field in (("No magnetic field", "mag"), ("No rotation vector", "rotation")):
        stripped = _without_field(scene.messages, field)
        yield label, lambda seed, messages=stripped: score(scene, messages, model, seed)  # type: ignore[misc]
    yield (
        "A third of the survey",
        lambda seed: score(scene, None, surveyed_model(scene.site, folder, keep=a_third(seed))),
    )


def simulated(_data: Path) -> Rows:
    """Yield a case for each of four simulated buildings."""
    for make in (scenes.flat, scenes.room, scenes.hall, scenes.store):
        scene = make()
        yield make.__name__.capitalize(), lambda seed, scene=scene: score(scene, seed=seed)  # type: ignore[misc]


def _without_field(messages: list[Message], field: str) -> list[Message]:
    return rewritten(messages, lambda _, payload, __: payload.pop(field, None))


def main() -> None:
    logging.disable(logging.WARNING)
    for table in (office, mall, simulated):
        if table.__name__ in sys.argv[2:] or not sys.argv[2:]:
            print(
                f"\n| {table.__name__.capitalize()} | Mean, m | Median, m | 90%, m | Right floor | Within `accuracy` |"
            )
            print("|---" * 6 + "|")
            for label, run in table(Path(sys.argv[1])):
                metrics = mean_score([run(seed) for seed in range(SEEDS)])[:5]
                print(f"| {label} | {' | '.join(f'{value:.2f}' for value in metrics)} |", flush=True)


if __name__ == "__main__":
    main()
