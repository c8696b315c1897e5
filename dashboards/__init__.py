"""Shows a site to people: the staff page, the phone page, Grafana dashboards and the evaluation plot.

`live_state` and `history` are sinks that the pipelines' outputs fill. `web` builds the staff's web application, whose
`feed` streams the live state to browsers. The `*_routes` modules add the rest of the JSON API, and `origins` and
`logins` guard it. The site editor saves through `drafts`. A phone is identified by a token from `phone_links`, is
guided by `directions`, and records surveys through `survey_recorder`. `static/` holds both pages as plain JavaScript
modules. `grafana`, `evaluation_plot` and `monitoring` (the port of a process that has no page) do not depend on the
pages.
"""

import aisleway.compatibility  # noqa: F401  # Keeps the names of earlier releases working.
