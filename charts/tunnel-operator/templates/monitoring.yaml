{{- $name := include "tunnel-operator.name" . }}
{{- $series := printf "job=%q,namespace=%q" $name .Release.Namespace }}
{{- with .Values.monitoring.serviceMonitor }}
{{- if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ $name }}
  namespace: {{ $.Release.Namespace }}
  labels: {{ include "tunnel-operator.labels" $ | fromYaml | merge (dict) .labels | toJson }}
spec:
  selector:
    matchLabels: {{- include "tunnel-operator.selector" $ | nindent 6 }}
  endpoints:
    - {port: http, path: /metrics, interval: {{ quote .interval }}}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ $name }}-routers
  namespace: {{ $.Release.Namespace }}
  labels: {{ include "tunnel-operator.labels" $ | fromYaml | merge (dict) .labels | toJson }}
spec:
  namespaceSelector: {any: true}
  selector:
    matchLabels: {app.kubernetes.io/name: cloudflared, tunnel-operator.dev/class: {{ quote $.Values.className }}}
  podMetricsEndpoints:
    - port: router
      path: /metrics
      interval: {{ quote .interval }}
      # A series keeps the namespace of its route, which may not be that of the pod.
      honorLabels: true
      relabelings:
        - {action: replace, targetLabel: job, replacement: {{ $name }}-routers}
{{- end }}
{{- end }}
{{- with .Values.monitoring.alerts }}
{{- if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ $name }}
  namespace: {{ $.Release.Namespace }}
  labels: {{ include "tunnel-operator.labels" $ | fromYaml | merge (dict) .labels | toJson }}
spec:
  {{- $.Files.Get "files/alerts.yaml" | replace "job=\"tunnel-operator\"" $series | replace "job=\"tunnel-operator-routers\"" (printf "job=\"%s-routers\"" $name) | replace "docs/runbook.md" .runbookUrl | nindent 2 }}
{{- end }}
{{- end }}
{{- with .Values.monitoring.dashboard }}
{{- if .enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}-dashboard
  namespace: {{ $.Release.Namespace }}
  labels: {{ include "tunnel-operator.labels" $ | fromYaml | merge (dict) .labels | toJson }}
data:
  tunnel-operator.json: {{ $.Files.Get "files/dashboard.json" | quote }}
{{- end }}
{{- end }}
