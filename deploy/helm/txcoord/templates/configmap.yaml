apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "txcoord.metadata" . | nindent 2 }}
data:
  txcoord.toml: |
    cluster = true
    listen = "{{ .Values.listenHost }}:50051"
    {{- if .Values.service.postgresPort }}
    postgres_listen = "{{ .Values.listenHost }}:6543"
    {{- end }}
    metrics_listen = "{{ .Values.listenHost }}:9464"
    drain_delay = "{{ int .Values.drain.delaySeconds }}s"
    drain_timeout = "{{ int .Values.drain.timeoutSeconds }}s"
    {{- if .Values.allowUnauthenticated }}
    allow_unauthenticated = true
    {{- end }}
    {{- if include "txcoord.hasTokens" . }}
    tokens_file = "/etc/txcoord/tokens/tokens.toml"
    {{- end }}
    {{- if include "txcoord.hasTls" . }}
    tls_cert = "/etc/txcoord/tls/tls.crt"
    tls_key = "/etc/txcoord/tls/tls.key"
    cluster_tls_ca = "/etc/txcoord/tls/ca.crt"
    cluster_tls_name = {{ .Values.tls.serverName | default (printf "%s.%s.svc" (include "txcoord.name" .) .Release.Namespace) | toJson }}
    {{- end }}
    {{- if .Values.tls.requireClientCertificate }}
    tls_client_ca = "/etc/txcoord/tls/ca.crt"
    {{- end }}
    {{- /* Without toJson, Helm writes 1000000 as 1e+06. */}}
    {{- range $key, $value := .Values.config }}
    {{ $key }} = {{ toJson $value }}
    {{- end }}
