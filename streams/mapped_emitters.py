"""Loads the ids of the emitters in a site's radio map, which a driver passes to the ingest stage."""

from aisleway.site.records import Site
from localizers.survey_model import load_model


def mapped_emitters(site: Site) -> frozenset[str]:
    """Return the emitters of the site's radio map, which keep their real ids on a site with pseudonyms.

    This reads the model file. Only pseudonyms need the answer, so without them nothing is read and the set is empty.
    """
    if not site.privacy.pseudonyms or not site.model:
        return frozenset()
    return frozenset(load_model(site.model).maps.emitters)
