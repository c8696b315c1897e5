"""Fetches learned models from Kafka for a worker's stages, and builds what they need of them off the event loop."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from aisleway.errors import InputError
from localizers.methods import DEFAULT_METHOD
from localizers.radio_model import RadioModel, build_radio_model
from localizers.survey_model import decode_model
from streams.cluster.kafka_address import KafkaAddress
from streams.cluster.layout import TopicLayout
from streams.cluster.model_topics import fetch_model
from streams.cluster.partition import WorkerSetup
from streams.cluster.serialization import ModelReference

log = logging.getLogger(__name__)

T = TypeVar("T")
_Request = tuple[str, ModelReference | None, Callable[[RadioModel], Any], Future[Any]]


class ModelLoader:
    """Serves the stages' requests for models, one at a time.

    The site's own model stands in for a learned one that is gone or cannot be used, so that tracking never stops.
    """

    def __init__(
        self, address: KafkaAddress, layout: TopicLayout, setup: WorkerSetup, bases: Mapping[str, str]
    ) -> None:
        """`bases` holds each site's `basis_digest`. A model that was learned on another basis is not used."""
        self._address, self._layout, self._setup, self._bases = address, layout, setup, bases
        self._requests: asyncio.Queue[_Request] = asyncio.Queue()
        self._in_use: WeakValueDictionary[tuple[str, ModelReference], RadioModel] = WeakValueDictionary()

    def load(self, site: str, model: ModelReference | None, build: Callable[[RadioModel], T]) -> Future[T]:
        """Return a future for what `build` makes of a published model, or of the site's own for None."""
        built: Future[T] = Future()
        self._requests.put_nowait((site, model, build, built))
        return built

    async def run(self, on_loaded: Callable[[], None]) -> None:
        """Work through the requests until cancelled, and call `on_loaded` after each."""
        while True:
            await self._serve(*await self._requests.get())
            on_loaded()

    async def _serve(
        self, site: str, reference: ModelReference | None, build: Callable[[RadioModel], T], built: Future[T]
    ) -> None:
        model = None
        if reference:
            try:
                model = self._in_use[site, reference] = await self._learned(site, reference)
            except InputError as error:
                log.warning("%s: the learned model %s %s; the site's own is used", site, reference.name, error)
        try:
            built.set_result(await asyncio.to_thread(lambda: build(model or self._setup.model_of(site))))
        except InputError as error:
            raise InputError(f"the state of {site} in Kafka {error}") from None

    async def _learned(self, site: str, reference: ModelReference) -> RadioModel:
        if self._setup.method != DEFAULT_METHOD:
            raise InputError("serves only the default method")
        if self._setup.sites[site].calibration == "off":
            raise InputError("is set aside, since site.yaml turns calibration off")
        if reference.basis != self._bases[site]:
            raise InputError("began from other anchors, floors or another model than this worker was given")
        if model := self._in_use.get((site, reference)):
            return model
        content = await fetch_model(self._address, self._layout, site, reference)
        return await asyncio.to_thread(lambda: build_radio_model(self._setup.sites[site], decode_model(content)))
