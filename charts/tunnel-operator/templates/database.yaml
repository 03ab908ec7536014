{{- $name := include "tunnel-operator.name" . }}
{{- $database := .Values.database }}
{{- $url := $database.url | default "" | trim }}
{{- if and $url $database.existingSecret }}
{{- fail "set database.url or database.existingSecret, not both" }}
{{- end }}
{{- if and $url (not (regexMatch "^(?i)postgres(ql)?://" $url)) }}
{{- fail "database.url must start with postgres://; leave it empty for SQLite" }}
{{- end }}
{{- if include "tunnel-operator.postgres" . }}
{{- if $database.persistence.enabled }}
{{- fail "database.persistence is for SQLite: turn it off, or remove database.url and database.existingSecret" }}
{{- end }}
{{- else if gt (int .Values.replicas) 1 }}
{{- fail "more than one replica cannot share SQLite: give PostgreSQL in database.url or database.existingSecret" }}
{{- end }}
{{- if $url }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}-database
  namespace: {{ .Release.Namespace }}
  labels: {{- include "tunnel-operator.labels" . | nindent 4 }}
data:
  url: {{ b64enc $url | quote }}
{{- end }}
{{- with $database.persistence }}
{{- if and .enabled (not .existingClaim) }}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: {{ $name }}-history
  namespace: {{ $.Release.Namespace }}
  labels: {{- include "tunnel-operator.labels" $ | nindent 4 }}
  annotations:
    # It holds the audit trail.
    helm.sh/resource-policy: keep
spec:
  accessModes: [ReadWriteOnce]
  {{- with .storageClass }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests:
      storage: {{ quote .size }}
{{- end }}
{{- end }}
