{{- /* How `kubectl tunnel` finds and reaches the operator, for a user who has rights in one namespace only. */}}
{{- $name := include "tunnel-operator.name" . }}
{{- $configMap := printf "tunnel-operator-%s" .Values.className }}
{{- $port := include "tunnel-operator.proxyPort" . }}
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
  port: {{ quote $port }}
{{- $everyone := list (dict "kind" "Group" "name" "system:authenticated") }}
{{- $users := kindIs "slice" .Values.pluginUsers | ternary .Values.pluginUsers $everyone }}
{{- $operator := include "tunnel-operator.subject" . | fromYamlArray }}
{{- $rule := dict "apiGroups" (list "") }}
{{- $report := merge (dict "resources" (list "configmaps") "resourceNames" (list $configMap)) $rule }}
{{- $proxy := merge (dict "resources" (list "services/proxy")) $rule }}
{{- range $grant := list
  (dict "name" (print $configMap "-read") "namespace" "kube-public" "subjects" $users "rules" (list
    (merge (dict "verbs" (list "get")) $report)))
  (dict "name" (print $configMap "-write") "namespace" "kube-public" "subjects" $operator "rules" (list
    (merge (dict "verbs" (list "get" "patch")) $report)))
  (dict "name" (print $name "-proxy") "namespace" .Release.Namespace "subjects" $users "rules" (list
    (merge (dict "verbs" (list "get" "create") "resourceNames" (list (print $name ":" $port))) $proxy)))
}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ .name }}
  namespace: {{ .namespace }}
  labels: {{- include "tunnel-operator.labels" $ | nindent 4 }}
rules: {{- toYaml .rules | nindent 2 }}
{{- if .subjects }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ .name }}
  namespace: {{ .namespace }}
  labels: {{- include "tunnel-operator.labels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ .name }}}
subjects:
  {{- range .subjects }}
  {{- /* As the API server stores it, so that applying it again changes nothing. */}}
  - {{ eq .kind "ServiceAccount" | ternary (dict) (dict "apiGroup" "rbac.authorization.k8s.io") | merge (dict) . | toJson }}
  {{- end }}
{{- end }}
{{- end }}
