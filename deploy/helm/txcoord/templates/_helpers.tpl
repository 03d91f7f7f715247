{{/* Short enough for the suffix -metrics in a name of 63 characters. */}}
{{- define "txcoord.name" -}}
{{- $name := contains "txcoord" .Release.Name | ternary .Release.Name (printf "%s-txcoord" .Release.Name) -}}
{{- $name | trunc 55 | trimSuffix "-" -}}
{{- end -}}

{{- define "txcoord.selector" -}}
app.kubernetes.io/name: txcoord
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "txcoord.labels" -}}
{{ include "txcoord.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end -}}

{{/* The metadata of an object that has the release's own name. Its labels come last. */}}
{{- define "txcoord.metadata" -}}
name: {{ include "txcoord.name" . }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "txcoord.labels" . | nindent 2 }}
{{- end -}}

{{/* These two are empty for no. */}}
{{- define "txcoord.hasTokens" -}}
{{- if or .Values.tokens.file .Values.tokens.existingSecret }}yes{{ end -}}
{{- end -}}

{{- define "txcoord.hasTls" -}}
{{- if or .Values.tls.cert .Values.tls.existingSecret }}yes{{ end -}}
{{- end -}}
