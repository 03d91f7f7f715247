# For trying txcoord out: docker compose --file deploy/compose.yaml up --build
# It has no tokens and a known password, so ports are published on loopback only.
name: txcoord

services:
  txcoord:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    environment:
      TXCOORD_DATABASE_URL: postgres://txcoord:txcoord@postgres:5432/txcoord
      TXCOORD_ALLOW_UNAUTHENTICATED: "true"
      OTEL_EXPORTER_OTLP_ENDPOINT: http://jaeger:4317
    ports:
      - 127.0.0.1:50051:50051
      - 127.0.0.1:6543:6543
      - 127.0.0.1:9464:9464
    depends_on:
      postgres:
        condition: service_healthy
      jaeger:
        condition: service_started
    # The drain's 20 s, and the shutdown after it.
    stop_grace_period: 35s
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

  postgres:
    image: postgres:15
    # The default, 0, rules out two-phase commit.
    command: [postgres, -c, max_prepared_transactions=100]
    environment:
      POSTGRES_USER: txcoord
      POSTGRES_PASSWORD: txcoord
      POSTGRES_DB: txcoord
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, because the temporary server of the first start answers on the Unix socket.
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, txcoord]
      interval: 2s
      retries: 30

  jaeger:
    image: jaegertracing/jaeger:2.21.0
    command: [--set, receivers.otlp.protocols.grpc.endpoint=0.0.0.0:4317]
    ports:
      - 127.0.0.1:16686:16686
      # For your own services' spans.
      - 127.0.0.1:4317:4317

volumes:
  postgres:
