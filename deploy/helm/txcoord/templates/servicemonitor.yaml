{{- if .Values.serviceMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "txcoord.metadata" . | nindent 2 }}
    {{- with .Values.serviceMonitor.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  selector:
    matchLabels:
      {{- include "txcoord.selector" . | nindent 6 }}
      app.kubernetes.io/component: metrics
  endpoints:
    - port: metrics
      path: /metrics
      interval: {{ .Values.serviceMonitor.interval | quote }}
      relabelings:
        # The rules and the dashboard tell clusters apart by job.
        - action: replace
          targetLabel: job
          replacement: {{ printf "%s/%s" .Release.Namespace (include "txcoord.name" .) | quote }}
{{- end }}
