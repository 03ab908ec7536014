{{- /* How `kubectl tunnel` finds and reaches the operator, for a user who has rights in one namespace only. */}}
{{- $name := include "tunnel-operator.name" . }}
{{- $configMap := printf "tunnel-operator-%s" .Values.className }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $configMap }}
  namespace: kube-public
  labels: {{- include "tunnel-operator.labels" . | nindent 4 }}
# The leader adds `report`.
data:
  namespace: {{ .Release.Namespace | quote }}
  service: {{ $name | quote }}
  port: {{ .Values.port | quote }}
{{- range $grant := list
  (dict "name" (print $configMap "-read") "namespace" "kube-public" "resource" "configmaps" "object" $configMap "verbs" (list "get") "everyone" true)
  (dict "name" (print $configMap "-write") "namespace" "kube-public" "resource" "configmaps" "object" $configMap "verbs" (list "get" "patch"))
  (dict "name" (print $name "-proxy") "namespace" .Release.Namespace "resource" "services/proxy" "object" (print $name ":" .Values.port) "verbs" (list "get" "create") "everyone" true)
}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ .name }}
  namespace: {{ .namespace }}
  labels: {{- include "tunnel-operator.labels" $ | nindent 4 }}
rules:
  - apiGroups: [""]
    resources: [{{ .resource }}]
    resourceNames: [{{ .object | quote }}]
    verbs: {{ toJson .verbs }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ .name }}
  namespace: {{ .namespace }}
  labels: {{- include "tunnel-operator.labels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ .name }}}
subjects:
  {{- if .everyone }}
  - {apiGroup: rbac.authorization.k8s.io, kind: Group, name: "system:authenticated"}
  {{- else }}
  {{- include "tunnel-operator.subject" $ | nindent 2 }}
  {{- end }}
{{- end }}
