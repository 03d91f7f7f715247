replicaCount: 3

image:
  # No image is published. Build deploy/Dockerfile and push it to your own registry.
  repository: txcoord
  # Empty means the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# Required: urls or existingSecret.
database:
  # Each is URL or NAME=URL. The first holds the ledger.
  urls: []
  replicaUrls: []
  # Has the key database-url, and may have replica-url. Put spaces between several URLs.
  existingSecret: ""

# Required: tokens, tls.requireClientCertificate or allowUnauthenticated.
tokens:
  # The text of the tokens file, as from: --set-file tokens.file=tokens.toml
  file: ""
  # Has the key tokens.toml.
  existingSecret: ""

# For callers and between nodes. All nodes share one certificate.
tls:
  # PEM text. Nodes check each other's certificate against ca.
  cert: ""
  key: ""
  ca: ""
  # Has the keys tls.crt, tls.key and ca.crt.
  existingSecret: ""
  # A DNS name in the certificate. Empty means SERVICE.NAMESPACE.svc.
  serverName: ""
  # Admits only callers with a certificate from ca. Nodes are callers too, so theirs must then
  # allow client authentication.
  requireClientCertificate: false

# Lets whoever reaches the pods run SQL and admin calls.
allowUnauthenticated: false

# Keys of the config file, such as pool_size. See txcoord.example.toml.
config:
  log_format: json

# A pod gets both of these, and 15 s more, before it is killed.
drain:
  # Serving as usual after SIGTERM, until the Service has stopped sending to the pod.
  delaySeconds: 5
  # For open transactions to end.
  timeoutSeconds: 20

# Where pods have IPv6 addresses: "[::]".
listenHost: 0.0.0.0

service:
  type: ClusterIP
  # For gRPC.
  port: 50051
  # For PostgreSQL drivers. 0 leaves that port shut.
  postgresPort: 6543
  annotations: {}

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

# These two need the Prometheus Operator.
serviceMonitor:
  enabled: false
  interval: 15s
  labels: {}
# The rules cover every txcoord that a Prometheus scrapes, so enable them in one release.
prometheusRule:
  enabled: false
  labels: {}

# A node works on one thread. A CPU limit would pause it while its transactions hold locks.
resources:
  requests:
    cpu: 500m
    memory: 256Mi
  limits:
    memory: 1Gi

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  seccompProfile:
    type: RuntimeDefault
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]

# Such as OTEL_EXPORTER_OTLP_ENDPOINT or RUST_LOG, in the form of a container's env.
extraEnv: []
# Such as the authority that a database URL's sslrootcert names.
extraVolumes: []
extraVolumeMounts: []

podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
