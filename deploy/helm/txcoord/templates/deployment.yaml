{{- include "txcoord.check" . }}
{{- $name := include "txcoord.name" . }}
{{- $databaseSecret := .Values.database.existingSecret | default $name | quote }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "txcoord.metadata" . | nindent 2 }}
spec:
  replicas: {{ int .Values.replicaCount }}
  strategy:
    rollingUpdate:
      maxSurge: 1
      maxUnavailable: 0
  selector:
    matchLabels:
      {{- include "txcoord.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "txcoord.labels" . | nindent 8 }}
      annotations:
        # Both are read only at start-up, so a change has to replace the pods.
        checksum/config: {{ include (print .Template.BasePath "/configmap.yaml") . | sha256sum | quote }}
        checksum/secret: {{ include (print .Template.BasePath "/secret.yaml") . | sha256sum | quote }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      # The links of a Service called txcoord are TXCOORD_* variables, and those are options.
      enableServiceLinks: false
      automountServiceAccountToken: false
      # After the drain: rolling back the rest, leaving the cluster and flushing spans.
      terminationGracePeriodSeconds: {{ add .Values.drain.delaySeconds .Values.drain.timeoutSeconds 15 }}
      securityContext:
        {{- toYaml .Values.podSecurityContext | nindent 8 }}
      containers:
        - name: txcoord
          image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - serve
            - --config=/etc/txcoord/config/txcoord.toml
            - --advertise-address=$(POD_IP):50051
          env:
            - name: POD_IP
              valueFrom:
                fieldRef:
                  fieldPath: status.podIP
            - name: TXCOORD_DATABASE_URL
              valueFrom:
                secretKeyRef:
                  name: {{ $databaseSecret }}
                  key: database-url
            - name: TXCOORD_REPLICA_URL
              valueFrom:
                secretKeyRef:
                  name: {{ $databaseSecret }}
                  key: replica-url
                  optional: true
            {{- with .Values.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - name: grpc
              containerPort: 50051
            {{- if .Values.service.postgresPort }}
            - name: postgres
              containerPort: 6543
            {{- end }}
            - name: metrics
              containerPort: 9464
          # Nothing answers until the databases are reached and the ledger is migrated.
          startupProbe:
            httpGet: {path: /livez, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 2
          # Patient, because a restart rolls back all that is open.
          livenessProbe:
            httpGet: {path: /livez, port: metrics}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          securityContext:
            {{- toYaml .Values.securityContext | nindent 12 }}
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          volumeMounts:
            - {name: config, mountPath: /etc/txcoord/config, readOnly: true}
            {{- if include "txcoord.hasTokens" . }}
            - {name: tokens, mountPath: /etc/txcoord/tokens, readOnly: true}
            {{- end }}
            {{- if include "txcoord.hasTls" . }}
            - {name: tls, mountPath: /etc/txcoord/tls, readOnly: true}
            {{- end }}
            {{- with .Values.extraVolumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
      volumes:
        - name: config
          configMap:
            name: {{ $name }}
        {{- if include "txcoord.hasTokens" . }}
        - name: tokens
          secret:
            secretName: {{ .Values.tokens.existingSecret | default $name | quote }}
            items:
              - {key: tokens.toml, path: tokens.toml}
        {{- end }}
        {{- if include "txcoord.hasTls" . }}
        - name: tls
          secret:
            secretName: {{ .Values.tls.existingSecret | default $name | quote }}
            items:
              - {key: tls.crt, path: tls.crt}
              - {key: tls.key, path: tls.key}
              - {key: ca.crt, path: ca.crt}
        {{- end }}
        {{- with .Values.extraVolumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "txcoord.selector" . | nindent 14 }}
      {{- $placement := pick .Values "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
      {{- range $key, $value := set $placement "imagePullSecrets" .Values.image.pullSecrets }}
      {{- if $value }}
      {{- dict $key $value | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
