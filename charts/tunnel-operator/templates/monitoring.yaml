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
  {{- $.Files.Get "files/alerts.yaml" | replace "job=\"tunnel-operator\"" $series | replace "docs/runbook.md" .runbookUrl | nindent 2 }}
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
