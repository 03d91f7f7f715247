# Jaeger for scripts/jaeger: OTLP in, traces in memory, and every port on loopback.
receivers:
  otlp:
    protocols:
      grpc:
        endpoint: 127.0.0.1:${env:JAEGER_OTLP_GRPC_PORT:-4317}
      http:
        endpoint: 127.0.0.1:${env:JAEGER_OTLP_HTTP_PORT:-4318}

exporters:
  jaeger_storage_exporter:
    trace_storage: memory

extensions:
  jaeger_storage:
    backends:
      memory:
        memory:
          max_traces: 100000
  jaeger_query:
    storage:
      traces: memory
    http:
      endpoint: 127.0.0.1:${env:JAEGER_QUERY_PORT:-16686}
    grpc:
      # Nothing here uses it and it cannot be turned off, so it takes any free port.
      endpoint: 127.0.0.1:0

service:
  extensions: [jaeger_storage, jaeger_query]
  pipelines:
    traces:
      receivers: [otlp]
      exporters: [jaeger_storage_exporter]
  telemetry:
    metrics:
      level: none
    logs:
      level: warn
