{{- $name := include "tunnel-operator.name" . }}
{{- $database := .Values.database }}
{{- $url := $database.url | default "" | trim }}
{{- if and $url $database.existingSecret }}
{{- fail "set database.url or database.existingSecret, not both" }}
{{- end }}
{{- if and $url (not (regexMatch "^(?i)postgres(ql)?://" $url)) }}
{{- fail "database.url must start with postgres://; leave it empty for SQLite" }}
{{- end }}
{{- if and (gt (int .Values.replicas) 1) (not (include "tunnel-operator.postgres" .)) }}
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
{{- if and (include "tunnel-operator.hasVolume" $) (not .existingClaim) }}
{{- $claim := (lookup "v1" "PersistentVolumeClaim" $.Release.Namespace (print $name "-history")).spec | default dict }}
{{- $canBind := or .storageClass $claim.volumeName $claim.storageClassName (include "tunnel-operator.hasDefaultStorageClass" $) }}
{{- if and (include "tunnel-operator.seesCluster" $) (not $canBind) }}
{{- fail `this cluster has no default StorageClass, so the volume for history and the audit trail would never be made. Set one of:
  database.persistence.storageClass=NAME     one that "kubectl get storageclasses" lists
  database.persistence.existingClaim=NAME    a PersistentVolumeClaim of your own
  database.url or database.existingSecret    PostgreSQL
  database.persistence.enabled=false         lose history whenever the operator's pod is replaced` }}
{{- end }}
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
  {{- /* A claim cannot lose its class. */}}
  {{- with .storageClass | default $claim.storageClassName }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests:
      storage: {{ quote .size }}
{{- end }}
{{- end }}
