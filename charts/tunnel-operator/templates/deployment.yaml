{{- $name := include "tunnel-operator.name" . }}
{{- $cloudflare := .Values.cloudflare }}
{{- $database := .Values.database }}
{{- $postgres := include "tunnel-operator.postgres" . }}
{{- if and (gt (int .Values.replicas) 1) (not .Values.leaderElection) }}
{{- fail "more than one replica needs leaderElection=true" }}
{{- end }}
{{- $settings := dict
  "CLOUDFLARE_API_TOKEN_FILE" "/etc/cloudflare/token"
  "CLOUDFLARE_ACCOUNT_ID" (required "set cloudflare.accountId" $cloudflare.accountId)
  "CLOUDFLARE_BASE_DOMAIN" (required "set cloudflare.baseDomain" $cloudflare.baseDomain)
  "CLOUDFLARE_ZONE_ID" $cloudflare.zoneId
  "CLOUDFLARE_BASE_URL" $cloudflare.baseUrl
  "CLOUDFLARE_BUDGET_PERCENT" $cloudflare.budgetPercent
  "DOMAINS" .Values.domains
  "CLASS_NAME" .Values.className
  "INGRESS_CLASS" (include "tunnel-operator.ingressClass" .)
  "INSTALL_ID" .Values.installId
  "MAX_ACTIVE_TUNNELS" .Values.maxActiveTunnels
  "MAX_TUNNELS" .Values.maxTunnels
  "HEARTBEAT_INTERVAL_SEC" .Values.heartbeatIntervalSec
  "LEASE_TIMEOUT_SEC" .Values.leaseTimeoutSec
  "MAX_LOCAL_TTL" .Values.maxLocalTtl
  "DEFAULT_ACCESS" .Values.defaultAccess
  "REQUIRE_ACCESS" .Values.requireAccess
  "ALLOW_EXTERNAL_NAME_SERVICES" .Values.allowExternalNameServices
  "ALLOW_SELECTORLESS_SERVICES" .Values.allowSelectorlessServices
  "DRIFT_INTERVAL_SEC" .Values.driftIntervalSec
  "SWEEP_MODE" .Values.sweep.mode
  "SWEEP_GRACE_SEC" .Values.sweep.graceSec
  "CONNECTOR_IMAGE" .Values.connector.image
  "CONNECTOR_DRAIN_SEC" .Values.connector.drainSec
  "CONNECTOR_PLACEMENT" (omit .Values.connector "image" "drainSec")
  "API_NAMESPACE" .Values.apiNamespace
  "METRICS_RETENTION" .Values.metricsRetention
  "REQUEST_RETENTION" .Values.requestRetention
  "MAX_LOGGED_REQUESTS" .Values.maxLoggedRequests
  "MAX_REQUESTS_PER_TUNNEL" .Values.maxRequestsPerTunnel
  "AUDIT_RETENTION" .Values.auditRetention
  "LEADER_ELECTION" .Values.leaderElection
  "HOST" .Values.host
  "PORT" .Values.port
  "LOG_LEVEL" .Values.logLevel
}}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "tunnel-operator.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicas }}
  strategy:
    {{- if gt (int .Values.replicas) 1 }}
    type: RollingUpdate
    # Spelt out, so that Helm can take it away again.
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
    {{- else }}
    # A single replica may have a database that no second pod can share.
    type: Recreate
    {{- end }}
  selector:
    matchLabels: {{- include "tunnel-operator.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "tunnel-operator.labels" . | nindent 8 }}
      {{- /* So that a new URL replaces the pods. */}}
      {{- $checksum := empty $database.url | ternary (dict) (dict "checksum/database" (sha256sum ($database.url | default "") | trunc 6)) }}
      {{- with merge $checksum (.Values.podAnnotations | default dict) }}
      annotations: {{ toJson . }}
      {{- end }}
    spec:
      {{- include "tunnel-operator.pod" . | nindent 6 }}
      topologySpreadConstraints:
        {{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "tunnel-operator.selector" $ | nindent 14 }}
        {{- end }}
      containers:
        - name: operator
          {{- include "tunnel-operator.container" . | nindent 10 }}
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: POD_NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
            - name: DATABASE_URL
              {{- if $postgres }}
              valueFrom:
                secretKeyRef:
                  name: {{ $database.existingSecret | default (print $name "-database") | quote }}
                  key: {{ if $database.existingSecret }}{{ $database.existingSecretKey | quote }}{{ else }}url{{ end }}
              {{- else }}
              value: sqlite:///var/lib/tunnel-operator/history.db
              {{- end }}
            {{- range $variable, $value := $settings }}
            - name: {{ $variable }}
              value: {{ kindIs "string" $value | ternary $value (toJson $value) | quote }}
            {{- end }}
            {{- with .Values.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - name: http
              containerPort: {{ .Values.port }}
          {{- if gt (int .Values.replicas) 1 }}
          # Requests keep coming until every node has heard that the pod is leaving.
          lifecycle: {preStop: {sleep: {seconds: 5}}}
          {{- end }}
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          volumeMounts:
            - {name: cloudflare, mountPath: /etc/cloudflare, readOnly: true}
            {{- if not $postgres }}
            - {name: history, mountPath: /var/lib/tunnel-operator}
            {{- end }}
      volumes:
        {{- if $database.persistence.enabled }}
        - name: history
          persistentVolumeClaim:
            claimName: {{ $database.persistence.existingClaim | default (print $name "-history") | quote }}
        {{- else if not $postgres }}
        - {name: history, emptyDir: {}}
        {{- end }}
        - name: cloudflare
          secret:
            secretName: {{ $cloudflare.existingSecret | default $name | quote }}
            items:
              - key: {{ if $cloudflare.existingSecret }}{{ $cloudflare.existingSecretKey | quote }}{{ else }}token{{ end }}
                path: token
{{- if gt (int .Values.replicas) 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "tunnel-operator.labels" . | nindent 4 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "tunnel-operator.selector" . | nindent 6 }}
{{- end }}
