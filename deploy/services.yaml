# The services that a single store and a chain have in common. Both Compose files include this one.
services:
  mosquitto:
    image: eclipse-mosquitto:2.0
    restart: unless-stopped
    command: [sh, /mosquitto/config/start.sh]
    environment:
      MQTT_PASSWORD: ${MQTT_PASSWORD:?run configure.sh first}
    ports:
      - ${MQTT_ADDRESS:-0.0.0.0}:1883:1883
      - ${MQTT_ADDRESS:-0.0.0.0}:9001:9001
      - 8883:8883
    volumes:
      - ./mosquitto:/mosquitto/config:ro
      - mosquitto:/mosquitto/data

  influxdb:
    image: influxdb:1.11
    restart: unless-stopped
    environment:
      INFLUXDB_HTTP_AUTH_ENABLED: "true"
      INFLUXDB_HTTP_LOG_ENABLED: "false"
      INFLUXDB_REPORTING_DISABLED: "true"
      # Each device is a series until its points expire, so the index is kept on disk and has no limits.
      INFLUXDB_DATA_INDEX_VERSION: tsi1
      INFLUXDB_DATA_MAX_VALUES_PER_TAG: "0"
      INFLUXDB_DATA_MAX_SERIES_PER_DATABASE: "0"
      INFLUXDB_ADMIN_USER: admin
      INFLUXDB_ADMIN_PASSWORD: ${INFLUX_ADMIN_PASSWORD:?run configure.sh first}
      WRITER_PASSWORD: ${INFLUX_WRITER_PASSWORD:?run configure.sh first}
      READER_PASSWORD: ${INFLUX_READER_PASSWORD:?run configure.sh first}
      RETENTION_DAYS: ${RETENTION_DAYS:-30}
    volumes:
      - ./influxdb:/docker-entrypoint-initdb.d:ro
      - influxdb:/var/lib/influxdb

  grafana-files:
    extends: {file: aisleway.yaml, service: aisleway}
    restart: "no"
    command:
      - sh
      - -c
      - exec aisleway dashboards write /sites/*/ --out /grafana --influx http://grafana@influxdb:8086/aisleway
    volumes:
      - ./sites:/sites:ro
      - grafana-files:/grafana
      - plans:/grafana/plans

  grafana:
    image: grafana/grafana:12.2.0
    restart: unless-stopped
    depends_on:
      grafana-files: {condition: service_completed_successfully}
      influxdb: {condition: service_started}
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_ADMIN_PASSWORD:?run configure.sh first}
      GF_PATHS_PROVISIONING: /grafana/provisioning
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      AISLEWAY_INFLUX_PASSWORD: ${INFLUX_READER_PASSWORD:?run configure.sh first}
    ports:
      - ${GRAFANA_ADDRESS:-127.0.0.1}:3000:3000
    volumes:
      - grafana:/var/lib/grafana
      - grafana-files:/grafana:ro
      # The plans are mounted twice, since versions of Grafana look for a map's file in different folders.
      - plans:/usr/share/grafana/public/maps/aisleway:ro
      - plans:/usr/share/grafana/public/build/maps/aisleway:ro

volumes:
  grafana:
  grafana-files:
  influxdb:
  mosquitto:
  plans:
