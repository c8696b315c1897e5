"""Writes the Grafana setup as files: `provisioning/`, which Grafana reads at startup, and `plans/`, which it serves."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path

import shapely
import yaml

from aisleway.files.durable import atomic_write
from aisleway.ids import plan_key
from aisleway.site.plan import Feature, Plan
from aisleway.site.records import Site
from dashboards.grafana.alerts import FOLDER_TITLE, FOLDER_UID, GROUP, alert_rules
from dashboards.grafana.boards import dashboards
from dashboards.grafana.panels import METRES_PER_DEGREE, Json
from dashboards.grafana.sources import InfluxDataSource, data_sources

_DRAWING_ORDER = ("outline", "zone", "obstacle", "wall")


def write_files(folder: Path, sites: Sequence[Site], influx: InfluxDataSource, plans_url: str) -> list[Path]:
    """Write the provisioning files and every floor's plan into `folder`, and return their paths. Raises OSError."""
    written = []
    for name, document in _documents(folder.resolve(), sites, influx, plans_url):
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        plain = json.dumps(document, indent=None if path.suffix == ".geojson" else 1)
        with atomic_write(path) as unfinished:
            text = yaml.safe_dump(json.loads(plain), sort_keys=False) if path.suffix == ".yaml" else plain
            unfinished.write_text(text, encoding="utf-8")
        written.append(path)
    return written


def plan_in_degrees(plan: Plan) -> Json:
    """Return a plan as GeoJSON in degrees, for Geomap, with a label point added for each zone."""
    features = [feature for kind in _DRAWING_ORDER for feature in plan.features if feature.kind == kind]
    features += [Feature("label", zone.representative_point(), name) for name, zone in plan.zones.items()]
    moved = (f._replace(geometry=shapely.transform(f.geometry, lambda m: m / METRES_PER_DEGREE)) for f in features)
    return Plan(tuple(moved)).to_geojson()


def _documents(
    folder: Path, sites: Sequence[Site], influx: InfluxDataSource, plans_url: str
) -> Iterator[tuple[str, Json]]:
    """Yield the path of each file, relative to `folder`, with its contents."""
    yield "provisioning/datasources/aisleway.yaml", {"apiVersion": 1, "datasources": data_sources(influx)}
    subfolder = "provisioning/dashboards/aisleway"
    provider = {"name": "aisleway", "folder": FOLDER_TITLE, "folderUid": FOLDER_UID, "type": "file"}
    yield (
        f"{subfolder}.yaml",
        {"apiVersion": 1, "providers": [provider | {"options": {"path": str(folder / subfolder)}}]},
    )
    for dashboard in dashboards(plans_url):
        yield f"{subfolder}/{dashboard['uid']}.json", dashboard
    rules = [{k: v for k, v in rule.items() if k not in ("orgID", "folderUID", "ruleGroup")} for rule in alert_rules()]
    group = {"orgId": 1, "name": GROUP, "folder": FOLDER_TITLE, "interval": "1m", "rules": rules}
    yield "provisioning/alerting/aisleway.yaml", {"apiVersion": 1, "groups": [group]}
    yield "plans/blank.geojson", Plan().to_geojson()
    for site in sites:
        for floor in site.floors:
            yield f"plans/{plan_key(site.id, floor.id)}.geojson", plan_in_degrees(floor.plan)
