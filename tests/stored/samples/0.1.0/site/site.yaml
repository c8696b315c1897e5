version: 1
id: room
timezone: Europe/Berlin
anchors: anchors.csv
calibration: pooled
zones:
- name: West
  role: till
  limit: 3
privacy:
  pseudonyms: false
  keep_positions_days: 7
floors:
- id: '1'
  plan: floor-1.geojson
  bearing: 0.0
