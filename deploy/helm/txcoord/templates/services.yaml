apiVersion: v1
kind: Service
metadata:
  {{- include "txcoord.metadata" . | nindent 2 }}
  {{- with .Values.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  selector:
    {{- include "txcoord.selector" . | nindent 4 }}
  ports:
    - name: grpc
      port: {{ int .Values.service.port }}
      targetPort: grpc
    {{- with .Values.service.postgresPort }}
    - name: postgres
      port: {{ int . }}
      targetPort: postgres
    {{- end }}
---
# Apart, so that a public load balancer does not publish metrics too.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "txcoord.name" . }}-metrics
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "txcoord.labels" . | nindent 4 }}
    app.kubernetes.io/component: metrics
spec:
  clusterIP: None
  # A node that is not ready is the one to look at.
  publishNotReadyAddresses: true
  selector:
    {{- include "txcoord.selector" . | nindent 4 }}
  ports:
    - name: metrics
      port: 9464
      targetPort: metrics
