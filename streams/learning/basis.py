"""Digests of what a sample and a learned model depend on, by which a change in the site is noticed."""

import hashlib

import msgspec

from aisleway.site.records import Site


def layout_digest(site: Site) -> str:
    """Return a digest of the site's floors and anchors, in any order of the anchors.

    The plans are left out: zones are edited often, and the learner follows shelves that have moved.
    """
    floors = [(floor.id, float(floor.bearing)) for floor in site.floors]
    anchors = [(a.id, a.floor, float(a.x), float(a.y), None if a.z is None else float(a.z)) for a in site.anchors]
    return _digest(msgspec.json.encode([floors, sorted(anchors, key=lambda anchor: anchor[0])]))


def basis_digest(site: Site, configured: bytes | None) -> str:
    """Return a digest of what learning begins from: the site's layout, and the file of its configured model if any."""
    return _digest(layout_digest(site).encode() + (configured or b""))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
