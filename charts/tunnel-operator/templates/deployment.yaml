{{- $name := include "tunnel-operator.name" . }}
{{- $cloudflare := .Values.cloudflare }}
{{- $database := .Values.database }}
{{- $postgres := include "tunnel-operator.postgres" . }}
{{- if and (gt (int .Values.replicas) 1) (not .Values.leaderElection) }}
{{- fail "more than one replica needs leaderElection=true" }}
{{- end }}
{{- if and .Values.ingressClass.gateway (not (include "tunnel-operator.gatewayClass" .)) }}
{{- fail "ingressClass.gateway needs gateway.enabled=true" }}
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
  "INGRESS_GATEWAY" .Values.ingressClass.gateway
  "INGRESS_HARMLESS_ANNOTATIONS" .Values.ingressClass.harmlessAnnotations
  "GATEWAY_CLASS" (include "tunnel-operator.gatewayClass" .)
  "GATEWAY_CLUSTER_ADDRESSES" .Values.gateway.clusterAddresses
  "ROUTER_IMAGE" ((.Values.router).image | default (include "tunnel-operator.image" .))
  "ROUTER_RESOURCES" ((.Values.router).resources | default dict)
  "ROUTER_ACCESS_LOG" (dig "accessLog" true (.Values.router | default dict))
  "SERVICE_UPSTREAM" ((.Values.router).serviceUpstream | default false)
  "INSTALL_ID" .Values.installId
  "MAX_ACTIVE_TUNNELS" .Values.maxActiveTunnels
  "MAX_TUNNELS" .Values.maxTunnels
  "MAX_TUNNELS_PER_NAMESPACE" (.Values.maxTunnelsPerNamespace | default "")
  "MAX_HOSTNAMES_PER_NAMESPACE" (.Values.maxHostnamesPerNamespace | default "")
  "CONFIRM_CHANGE" .Values.confirmChange
  "RELEASE_NAME" .Release.Name
  "HEARTBEAT_INTERVAL_SEC" .Values.heartbeatIntervalSec
  "LEASE_TIMEOUT_SEC" .Values.leaseTimeoutSec
  "MAX_LOCAL_TTL" .Values.maxLocalTtl
  "DEFAULT_ACCESS" .Values.defaultAccess
  "REQUIRE_ACCESS" .Values.requireAccess
  "METRICS_NAME_OWNERS" (.Values.monitoring.nameOwners | default false)
  "ALLOW_LOGIN_OVERRIDE" .Values.allowLoginOverride
  "HAND_OVER" .Values.handOver
  "FOREIGN_WILDCARDS" (.Values.foreignWildcards | default "")
  "STANDING_WILDCARD" .Values.standingWildcard
  "ALLOW_EXTERNAL_NAME_SERVICES" .Values.allowExternalNameServices
  "ALLOW_SELECTORLESS_SERVICES" .Values.allowSelectorlessServices
  "FORBID_REMOTE_TARGETS" .Values.forbidRemoteTargets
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
  "PORT" .Values.port
  "PROXY_PORT" (include "tunnel-operator.proxyPort" .)
  "LOG_LEVEL" .Values.logLevel
}}
{{- with include "tunnel-operator.loginPort" . }}
{{- $login := $.Values.login }}
{{- $access := $login.access | default dict }}
{{- if $access.serviceTokens }}
{{- fail "only people can log in, so remove login.access.serviceTokens" }}
{{- end }}
{{- if not (values $access | compact) }}
{{- fail "login.hostname needs login.access, to say who may log in" }}
{{- end }}
{{- $_ := merge $settings (dict
  "LOGIN_HOSTNAME" $login.hostname
  "LOGIN_ACCESS" $access
  "LOGIN_MAX_AGE" ($login.maxAge | default "")
  "LOGIN_USERNAME" ($login.username | default "")
  "LOGIN_SERVICE" (print $name "-login")
  "LOGIN_PORT" .) }}
{{- end }}
{{- with .Values.host }}
{{- $_ := set $settings "HOST" . }}
{{- end }}
{{- $env := dict
  "POD_NAME" (dict "valueFrom" (dict "fieldRef" (dict "apiVersion" "v1" "fieldPath" "metadata.name")))
  "POD_NAMESPACE" (dict "valueFrom" (dict "fieldRef" (dict "apiVersion" "v1" "fieldPath" "metadata.namespace")))
  "DATABASE_URL" (dict "value" "sqlite:///var/lib/tunnel-operator/history.db")
}}
{{- if $postgres }}
{{- $key := empty $database.existingSecret | ternary "url" $database.existingSecretKey }}
{{- $secret := dict "name" ($database.existingSecret | default (print $name "-database")) "key" $key }}
{{- $_ := set $env "DATABASE_URL" (dict "valueFrom" (dict "secretKeyRef" $secret)) }}
{{- end }}
{{- range $variable, $value := include "tunnel-operator.strings" (list $settings) | fromJson }}
{{- $_ := set $env $variable (dict "value" $value) }}
{{- end }}
{{- /* A name may stand once. Of extraEnv's entries the last wins, and replaces ours. */}}
{{- $extra := dict }}
{{- range .Values.extraEnv }}
{{- $entry := hasKey . "value" | ternary (include "tunnel-operator.strings" (list (pick . "name" "value")) | fromJson) . }}
{{- /* The chart's other objects are made from these too. */}}
{{- with get (dict "PORT" "port" "PROXY_PORT" "proxyPort" "LOGIN_PORT" "login.port" "CLASS_NAME" "className") $entry.name }}
{{- if ne (toString $entry.value) (dig $entry.name "value" "" $env) }}
{{- fail (printf "extraEnv cannot change %s: set the value %s" $entry.name .) }}
{{- end }}
{{- end }}
{{- $_ := set $extra .name $entry }}
{{- end }}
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
      {{- $selector := include "tunnel-operator.selector" . | fromYaml }}
      labels: {{ include "tunnel-operator.strings" (list $selector .Values.podLabels (include "tunnel-operator.labels" . | fromYaml)) }}
      {{- /* So that a new URL replaces the pods. */}}
      {{- $checksum := empty $database.url | ternary (dict) (dict "checksum/database" (sha256sum ($database.url | default "") | trunc 6)) }}
      {{- if or $checksum .Values.podAnnotations }}
      annotations: {{ include "tunnel-operator.strings" (list $checksum .Values.podAnnotations) }}
      {{- end }}
    spec:
      {{- include "tunnel-operator.pod" . | nindent 6 }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "tunnel-operator.selector" . | nindent 14 }}
      {{- /* A second constraint, for zones, would turn off the first on every node that has no zone label. */}}
      {{- $sameZone := dict "topologyKey" "topology.kubernetes.io/zone" "labelSelector" (dict "matchLabels" $selector) }}
      {{- $avoided := list (dict "weight" 100 "podAffinityTerm" $sameZone) }}
      {{- $affinity := .Values.affinity | default dict | deepCopy }}
      {{- if not $affinity.podAntiAffinity }}
      {{- $_ := set $affinity "podAntiAffinity" (dict "preferredDuringSchedulingIgnoredDuringExecution" $avoided) }}
      {{- end }}
      affinity: {{ toJson $affinity }}
      containers:
        - name: operator
          {{- include "tunnel-operator.container" . | nindent 10 }}
          env:
            {{- range $variable, $source := $env }}
            {{- if not (hasKey $extra $variable) }}
            - name: {{ $variable }}
              {{- if hasKey $source "value" }}
              value: {{ toJson $source.value }}
              {{- else }}
              {{- toYaml $source | nindent 14 }}
              {{- end }}
            {{- end }}
            {{- end }}
            {{- /* Last and in their own order, since $(NAME) sees only what comes before it. */}}
            {{- range .Values.extraEnv }}
            {{- with get $extra .name }}
            - {{ toJson . }}
            {{- $_ := unset $extra .name }}
            {{- end }}
            {{- end }}
          # Without the proxy's port, which a scraper that discovers ports would ask for metrics.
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
            {{- range .Values.extraVolumeMounts }}
            - {{ toJson . }}
            {{- end }}
      volumes:
        {{- range .Values.extraVolumes }}
        - {{ toJson . }}
        {{- end }}
        {{- if include "tunnel-operator.hasVolume" . }}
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
