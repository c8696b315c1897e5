"""The HTTP API through which the site editor loads and saves a site. It must be served on the staff's port only."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import msgspec
from aiohttp import web

from aisleway.errors import InputError
from aisleway.site.folder import load_site
from aisleway.site.records import Site
from aisleway.site.warnings import site_warnings
from dashboards.drafts import Draft, StaleDraftError, draft_of, picture_kind, save_draft
from dashboards.origins import require_own_page
from dashboards.web import json_response, requested_site

_MAX_DRAFT_MIB = 64
"""The size limit of a draft's JSON. Its pictures are in base64, so they can take three quarters of this."""


class SiteRoutes:
    """Serves a site's draft and its floor pictures, and saves an edited draft."""

    def __init__(
        self,
        sites: Sequence[Site],
        folders: Mapping[str, Path],
        check: Callable[[Site], object],
        on_saved: Callable[[Site], None],
    ) -> None:
        """Serve `sites`, of which only those with an entry in `folders` can be saved.

        `check` raises InputError for a site that could not be served. `on_saved` is called with a saved site after the
        response has been sent.
        """
        self._sites = {site.id: site for site in sites}
        self._folders, self._check, self._on_saved = folders, check, on_saved
        self._saving = asyncio.Lock()

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/site", self._load),
            web.put("/api/site", self._save),
            web.get("/api/site/picture", self._picture),
        ]

    async def _load(self, request: web.Request) -> web.Response:
        site = await self._stored_site(request)
        return json_response({"draft": draft_of(site), "can_save": site.id in self._folders})

    async def _picture(self, request: web.Request) -> web.Response:
        for floor in (await self._stored_site(request)).floors:
            if floor.picture and floor.picture.file.name == request.query.get("name") and floor.picture.file.is_file():
                data = await asyncio.to_thread(floor.picture.file.read_bytes)
                if kind := picture_kind(data):
                    return web.Response(body=data, content_type=f"image/{kind}")
        raise web.HTTPNotFound(text="The site has no such picture.")

    async def _save(self, request: web.Request) -> web.Response:
        require_own_page(request)
        if (folder := self._folders.get(requested_site(request, self._sites).id)) is None:
            raise web.HTTPForbidden(text="This site cannot be saved from the page.")
        try:
            draft = msgspec.json.decode(await request.clone(client_max_size=_MAX_DRAFT_MIB << 20).read(), type=Draft)
            async with self._saving:
                site, backup = await asyncio.to_thread(save_draft, draft, folder, self._check)
        except web.HTTPRequestEntityTooLarge as error:
            error.text = f"Not saved: the pictures come to over {_MAX_DRAFT_MIB * 3 // 4} MiB."
            raise
        except StaleDraftError as error:
            raise web.HTTPConflict(text=f"Not saved: {error}.") from None
        except (InputError, ValueError, RecursionError, msgspec.DecodeError) as error:
            raise web.HTTPBadRequest(text=f"Not saved: {error}.") from None
        except OSError as error:
            raise web.HTTPInternalServerError(text=f"Not saved: {folder}: {error.strerror or error}.") from None
        response = json_response({"draft": draft_of(site), "former": str(backup), "doubts": list(site_warnings(site))})
        try:
            await response.prepare(request)
            await response.write_eof()
        finally:
            self._on_saved(site)
        return response

    async def _stored_site(self, request: web.Request) -> Site:
        """Return the requested site as it is in its folder, which may have been edited since the server started."""
        site = requested_site(request, self._sites)
        try:
            return await asyncio.to_thread(load_site, self._folders[site.id]) if site.id in self._folders else site
        except InputError as error:
            raise web.HTTPConflict(text=f"The site's files cannot be read: {error}.") from None
