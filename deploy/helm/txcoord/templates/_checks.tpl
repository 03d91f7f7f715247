{{/* Refuses values that would give pods that cannot start, or that are open by accident. */}}
{{- define "txcoord.check" -}}
{{- with .Values.database -}}
  {{- if not (or .urls .existingSecret) -}}
    {{- fail "set database.urls or database.existingSecret" -}}
  {{- else if and .existingSecret (or .urls .replicaUrls) -}}
    {{- fail "database.existingSecret replaces database.urls and database.replicaUrls; set only one kind" -}}
  {{- end -}}
{{- end -}}

{{- if and .Values.tokens.file .Values.tokens.existingSecret -}}
  {{- fail "set only one of tokens.file and tokens.existingSecret" -}}
{{- end -}}

{{- with .Values.tls -}}
  {{- $isInline := or .cert .key .ca -}}
  {{- if and $isInline .existingSecret -}}
    {{- fail "tls.existingSecret replaces tls.cert, tls.key and tls.ca; set only one kind" -}}
  {{- else if and $isInline (not (and .cert .key .ca)) -}}
    {{- fail "TLS needs all of tls.cert, tls.key and tls.ca" -}}
  {{- else if and (or .requireClientCertificate .serverName) (not (include "txcoord.hasTls" $)) -}}
    {{- fail "tls.requireClientCertificate and tls.serverName need tls.cert or tls.existingSecret" -}}
  {{- end -}}
{{- end -}}

{{- if not (or (include "txcoord.hasTokens" .) .Values.tls.requireClientCertificate .Values.allowUnauthenticated) -}}
  {{- fail "anyone who can reach the pods could run SQL; set tokens.file, tokens.existingSecret or tls.requireClientCertificate, or else allowUnauthenticated=true" -}}
{{- end -}}

{{- if eq (int .Values.service.port) (int .Values.service.postgresPort) -}}
  {{- fail "service.port and service.postgresPort must differ; 0 shuts the PostgreSQL port" -}}
{{- end -}}

{{- $owners := dict
  "database_url" "database" "replica_url" "database" "tokens_file" "tokens"
  "tls_cert" "tls" "tls_key" "tls" "tls_client_ca" "tls" "cluster_tls_ca" "tls" "cluster_tls_name" "tls"
  "allow_unauthenticated" "allowUnauthenticated" "drain_delay" "drain" "drain_timeout" "drain"
  "listen" "listenHost" "postgres_listen" "service.postgresPort"
  "metrics_listen" "listenHost" "advertise_address" "listenHost" "cluster" "replicaCount" -}}
{{- range $key, $_ := .Values.config -}}
  {{- if hasKey $owners $key -}}
    {{- fail (printf "the chart sets config.%s itself; see %s in its values" $key (get $owners $key)) -}}
  {{- end -}}
{{- end -}}
{{- end -}}
