{{- $data := dict
  "database-url" (join " " .Values.database.urls)
  "replica-url" (join " " .Values.database.replicaUrls)
  "tokens.toml" .Values.tokens.file
  "tls.crt" .Values.tls.cert
  "tls.key" .Values.tls.key
  "ca.crt" .Values.tls.ca }}
{{- if values $data | compact }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "txcoord.metadata" . | nindent 2 }}
data:
  {{- range $key, $text := $data }}
  {{- if $text }}
  {{ $key }}: {{ b64enc $text | quote }}
  {{- end }}
  {{- end }}
{{- end }}
