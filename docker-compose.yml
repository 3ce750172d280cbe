# The brokers of `npm run brokers`, for those who have Docker: docker compose up --wait [service…]
# Each is published on loopback only, and has its Millrace URL above it.
name: millrace

x-healthcheck: &healthcheck
  interval: 3s
  timeout: 15s
  retries: 40

services:
  # redis://127.0.0.1:6379
  redis:
    image: redis:7-alpine
    command: [redis-server, --appendonly, "yes", --appendfsync, always]
    ports: ["127.0.0.1:6379:6379"]
    healthcheck:
      <<: *healthcheck
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]

  # nats://127.0.0.1:4222
  nats:
    image: nats:2-alpine
    command: [nats-server, --jetstream, --store_dir, /data, --http_port, "8222"]
    ports: ["127.0.0.1:4222:4222"]
    healthcheck:
      <<: *healthcheck
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8222/healthz"]

  # amqp://127.0.0.1:5672
  rabbitmq:
    image: rabbitmq:3.10-alpine
    ports: ["127.0.0.1:5672:5672"]
    healthcheck:
      <<: *healthcheck
      # As root, the check could write the Erlang cookie first, and the server could not read it.
      test: [CMD, su-exec, rabbitmq, rabbitmq-diagnostics, -q, check_port_connectivity]

  # kafka://127.0.0.1:9092
  kafka:
    image: apache/kafka:4.1.0
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://127.0.0.1:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@127.0.0.1:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
      KAFKA_GROUP_MIN_SESSION_TIMEOUT_MS: 1000
    healthcheck:
      <<: *healthcheck
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "127.0.0.1:9092", --list]

  # aws://millrace:not-a-real-secret@us-east-1?endpoint=http://127.0.0.1:4566
  aws:
    image: node:22-alpine
    command: [npx, --yes, fauxqs@1.9.2]
    ports: ["127.0.0.1:4566:4566"]
    healthcheck:
      <<: *healthcheck
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:4566/health"]

  # postgres://postgres:postgres@127.0.0.1:5432/postgres
  postgres:
    image: postgres:15-alpine
    ports: ["127.0.0.1:5432:5432"]
    environment:
      POSTGRES_PASSWORD: postgres
    healthcheck:
      <<: *healthcheck
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, postgres]
