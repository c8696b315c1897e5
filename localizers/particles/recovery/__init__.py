"""Global localization: finding a device at its start, and again when its cloud is lost (the kidnapped robot problem).

`by_links` tests with anchors' links whether a cloud is lost, and draws fresh particles through `seeding`. `by_scans`
does the same with scans on a radio map, and draws them through `on_map`. Both tests add to one CUSUM for each floor.
"""
