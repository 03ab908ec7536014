{{/*
`helm upgrade --reuse-values` gives no default to a value that the earlier chart lacked, so a
template must work without any value that is newer than the last release.
*/}}

{{- define "tunnel-operator.name" -}}
{{- if contains .Chart.Name .Release.Name -}}
{{- .Release.Name | trunc 40 | trimSuffix "-" -}}
{{- else -}}
{{- printf "%s-%s" .Release.Name .Chart.Name | trunc 40 | trimSuffix "-" -}}
{{- end -}}
{{- end -}}

{{/* For cluster-wide objects. A cluster has one install for each class, whatever its release's name. */}}
{{- define "tunnel-operator.clusterName" -}}
tunnel-operator{{ if ne .Values.className "default" }}-{{ .Values.className }}{{ end }}
{{- end -}}

{{/* Empty when it is turned off. */}}
{{- define "tunnel-operator.ingressClass" -}}
{{- if .Values.ingressClass.enabled -}}
{{- $suffix := include "tunnel-operator.clusterName" . | trimPrefix "tunnel-operator" -}}
{{- .Values.ingressClass.name | default (print "cloudflare-tunnel" $suffix) -}}
{{- end -}}
{{- end -}}

{{/* Empty when it is turned off. */}}
{{- define "tunnel-operator.gatewayClass" -}}
{{- if .Values.gateway.enabled -}}
{{- $suffix := include "tunnel-operator.clusterName" . | trimPrefix "tunnel-operator" -}}
{{- .Values.gateway.className | default (print "cloudflare-tunnel" $suffix) -}}
{{- end -}}
{{- end -}}

{{- define "tunnel-operator.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end -}}

{{- define "tunnel-operator.selector" -}}
app.kubernetes.io/name: {{ .Chart.Name }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "tunnel-operator.labels" -}}
{{ include "tunnel-operator.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end -}}

{{- define "tunnel-operator.subject" -}}
- kind: ServiceAccount
  name: {{ include "tunnel-operator.name" . }}
  namespace: {{ .Release.Namespace }}
{{- end -}}

{{/* The port that the API server's Service proxy is let through to. It has no metrics. */}}
{{- define "tunnel-operator.proxyPort" -}}
{{- $port := int .Values.port -}}
{{- $proxyPort := .Values.proxyPort | default (eq $port 8081 | ternary 8082 8081) | int -}}
{{- if eq $port $proxyPort }}{{ fail "proxyPort must differ from port, which serves the metrics" }}{{ end -}}
{{- $proxyPort -}}
{{- end -}}

{{/* The port that login.hostname leads to. Empty when there is no such hostname. */}}
{{- define "tunnel-operator.loginPort" -}}
{{- if (.Values.login).hostname | default "" | trim -}}
{{- $port := .Values.login.port | default 8083 | int -}}
{{- if has $port (list (int .Values.port) (include "tunnel-operator.proxyPort" . | int)) -}}
{{- fail "login.port faces the internet, so it must differ from port and proxyPort" -}}
{{- end -}}
{{- $port -}}
{{- end -}}
{{- end -}}

{{/* Merges a list of maps, of which the first wins, into JSON whose values are all strings. */}}
{{- define "tunnel-operator.strings" -}}
{{- $merged := dict -}}
{{- range reverse . -}}
{{- range $key, $value := . -}}
{{- $_ := set $merged $key (kindIs "string" $value | ternary $value (toJson $value)) -}}
{{- end -}}
{{- end -}}
{{- toJson $merged -}}
{{- end -}}

{{/* A CEL condition: whether the request comes from one of these RBAC subjects. */}}
{{- define "tunnel-operator.isSubject" -}}
{{- $terms := list -}}
{{- range . -}}
{{- if eq .kind "Group" -}}
{{- $terms = append $terms (printf "%s in request.userInfo.?groups.orValue([])" (toJson .name)) -}}
{{- else -}}
{{- $user := eq .kind "User" | ternary .name (printf "system:serviceaccount:%s:%s" (.namespace | default "") .name) -}}
{{- $terms = append $terms (printf "request.userInfo.username == %s" (toJson $user)) -}}
{{- end -}}
{{- end -}}
{{- join " || " $terms -}}
{{- end -}}

{{/* Not empty if history is kept in PostgreSQL. */}}
{{- define "tunnel-operator.postgres" -}}
{{ if or (.Values.database.url | default "" | trim) .Values.database.existingSecret }}true{{ end }}
{{- end -}}

{{/* Not empty if history is kept on a volume. */}}
{{- define "tunnel-operator.hasVolume" -}}
{{ if and .Values.database.persistence.enabled (not (include "tunnel-operator.postgres" .)) }}true{{ end }}
{{- end -}}

{{/* Not empty under `helm install` and `helm upgrade`. Under `helm template`, `lookup` finds nothing. */}}
{{- define "tunnel-operator.seesCluster" -}}
{{ if lookup "v1" "Namespace" "" "kube-system" }}true{{ end }}
{{- end -}}

{{/* Not empty if the cluster gives a StorageClass to a claim that names none. */}}
{{- define "tunnel-operator.hasDefaultStorageClass" -}}
{{- range (lookup "storage.k8s.io/v1" "StorageClass" "" "").items -}}
{{- $annotations := .metadata.annotations | default dict -}}
{{- range list "storageclass.kubernetes.io/is-default-class" "storageclass.beta.kubernetes.io/is-default-class" -}}
{{- if eq (get $annotations .) "true" }}true{{ end -}}
{{- end -}}
{{- end -}}
{{- end -}}

{{/* What the operator's pod and the uninstall hook's have in common. */}}
{{- define "tunnel-operator.pod" -}}
serviceAccountName: {{ include "tunnel-operator.name" . }}
# A Service's variables could shadow the operator's settings.
enableServiceLinks: false
{{- $group := dict }}
{{- /* OpenShift refuses any group but the one that it chooses. */}}
{{- if and (include "tunnel-operator.hasVolume" .) (not (.Capabilities.APIVersions.Has "security.openshift.io/v1")) }}
{{- with .Values.database.persistence.fsGroup }}
{{- $group = dict "fsGroup" . }}
{{- end }}
{{- end }}
securityContext: {{ merge (dict) (.Values.podSecurityContext | default dict) $group | toJson }}
{{- range $key := list "imagePullSecrets" "nodeSelector" "tolerations" "priorityClassName" }}
{{- with get $.Values $key }}
{{ $key }}: {{ toJson . }}
{{- end }}
{{- end }}
{{- end -}}

{{- define "tunnel-operator.container" -}}
image: {{ include "tunnel-operator.image" . | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
resources: {{ toJson .Values.resources }}
terminationMessagePolicy: FallbackToLogsOnError
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]
{{- end -}}
