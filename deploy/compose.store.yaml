# One machine for one store, or a few: Mosquitto, serve, InfluxDB and Grafana. See docs/run/deploy.md.
name: aisleway
include: [services.yaml]

services:
  serve:
    extends: {file: aisleway.yaml, service: server}
    depends_on: [mosquitto, influxdb]
    command:
      - sh
      - -c
      - >-
        exec aisleway serve /sites/*/ --host 0.0.0.0 --http-port 8080 --data /data
        --mqtt mqtt://aisleway@mosquitto:1883 --influx http://aisleway@influxdb:8086/aisleway ${SERVE_OPTIONS:-}
    # The host name is fixed because serve's MQTT session is named after it, and must outlive the container.
    hostname: serve
    environment:
      AISLEWAY_STAFF_PASSWORD: ${STAFF_PASSWORD:?run configure.sh first}
      AISLEWAY_METRICS_PASSWORD: ${METRICS_PASSWORD:?run configure.sh first}
      AISLEWAY_MQTT_PASSWORD: ${MQTT_PASSWORD:?run configure.sh first}
      AISLEWAY_INFLUX_PASSWORD: ${INFLUX_WRITER_PASSWORD:?run configure.sh first}
      AISLEWAY_PSEUDONYM_KEY: ${PSEUDONYM_KEY:-}
    ports:
      - ${PAGE_ADDRESS:-127.0.0.1}:8080:8080
      - ${PHONE_ADDRESS:-127.0.0.1}:8081:8081
    volumes:
      - ./sites:/sites
      - ./tls:/tls:ro
      - data:/data

volumes:
  data:
