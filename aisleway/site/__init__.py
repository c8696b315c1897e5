"""The description of a site: its floors, plans and anchors, and the files that hold them.

`records` and `plan` are the frozen types. `folder` loads and saves a site, with `plan_file` for the GeoJSON and
`anchor_table` for the CSV, and `warnings` lists what would cost accuracy. `truth` reads the true places of devices, and
checks them against the site. `routes` plans walks on the graph that `aisle_graph` builds, from `skeleton` if no aisles
are drawn. `geography` converts metres to degrees.
"""
