# Many stores: Mosquitto, a bridge, Kafka, workers, a learner, InfluxDB and Grafana. See docs/run/deploy.md.
name: aisleway
include: [services.yaml]

services:
  # A single Kafka broker. It has no login, so its port is not published.
  kafka:
    image: apache/kafka:4.1.2
    restart: unless-stopped
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:9092"]
      interval: 30s
      start_period: 1m
    volumes:
      - kafka:/var/lib/kafka/data

  bridge:
    extends: {file: aisleway.yaml, service: server}
    depends_on:
      kafka: {condition: service_healthy}
      mosquitto: {condition: service_started}
    command:
      - sh
      - -c
      - exec aisleway bridge /sites/*/ --kafka kafka:9092 --http-port 8080 --mqtt mqtt://aisleway@mosquitto:1883
    environment:
      AISLEWAY_MQTT_PASSWORD: ${MQTT_PASSWORD:?run configure.sh first}
      AISLEWAY_PSEUDONYM_KEY: ${PSEUDONYM_KEY:-}
    volumes:
      - ./sites:/sites:ro

  worker:
    extends: {file: aisleway.yaml, service: server}
    depends_on:
      kafka: {condition: service_healthy}
      influxdb: {condition: service_started}
    deploy:
      replicas: ${WORKERS:-2}
    command:
      - sh
      - -c
      - >-
        exec aisleway worker /sites/*/ --kafka kafka:9092 --http-port 8080 --data /data
        --influx http://aisleway@influxdb:8086/aisleway
    environment:
      AISLEWAY_INFLUX_PASSWORD: ${INFLUX_WRITER_PASSWORD:?run configure.sh first}
    volumes:
      - ./sites:/sites:ro
      # The workers share this volume, so that one can send the InfluxDB points that a stopped one left spooled.
      - data:/data

  # It keeps nothing on disk: its walks and its models are in Kafka. Run only one.
  learner:
    extends: {file: aisleway.yaml, service: server}
    depends_on:
      kafka: {condition: service_healthy}
    # Priorities within a container do not count against other containers, but this weight does.
    cpu_shares: 64
    command:
      - sh
      - -c
      - exec aisleway learner /sites/*/ --kafka kafka:9092 --http-port 8080
    volumes:
      - ./sites:/sites:ro

volumes:
  data:
  kafka:
