# A whole system on one machine:  docker compose --file deploy/compose.yaml up --build
# Grafana is then at http://127.0.0.1:3000, Prometheus at :9090, and Kafka at 127.0.0.1:9092.
name: streamfilter

services:
  kafka:
    image: apache/kafka:4.2.0
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: INSIDE://:19092,OUTSIDE://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,OUTSIDE://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,OUTSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_NUM_PARTITIONS: 4
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      # It also makes the input topic, which a worker does not.
      test: /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:19092 --create --if-not-exists --topic ticks
      interval: 10s
      timeout: 20s
      retries: 12

  worker:
    build: ..
    deploy: {replicas: 2}
    environment:
      STREAMFILTER_BOOTSTRAP: kafka:19092
    depends_on:
      kafka: {condition: service_healthy}
    restart: on-failure
    stop_grace_period: 30s

  feed:
    build:
      context: ..
      args: {EXTRAS: replay}
    entrypoint: [sh, -c]
    command:
      - >-
        replay simulate --symbols ALPHA,BRAVO,CHARLIE,DELTA --model fm,ad,aop,op --trades 100000
        --mean-wait 0.2 --start "$$(date -u +%FT%TZ)" --out /tmp/ticks.parquet
        && exec replay publish /tmp/ticks.parquet --bootstrap kafka:19092 --speed 1
    init: true
    healthcheck: {disable: true}
    depends_on:
      kafka: {condition: service_healthy}

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro"]

  grafana:
    image: grafana/grafana:12.1.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/streamfilter.json
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/prometheus.yaml:ro
      - ./grafana/provider.yaml:/etc/grafana/provisioning/dashboards/streamfilter.yaml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/streamfilter.json:ro
    depends_on: [prometheus]

volumes:
  kafka: {}
