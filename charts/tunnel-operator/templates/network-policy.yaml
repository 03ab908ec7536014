{{- $policy := .Values.networkPolicy }}
{{- if $policy.enabled }}
{{- $name := include "tunnel-operator.name" . }}
{{- $connectors := dict "matchLabels" (dict "app.kubernetes.io/name" "cloudflared" "tunnel-operator.dev/class" .Values.className) }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "tunnel-operator.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/instance: {{ .Release.Name | quote }}
    matchExpressions:
      - {key: app.kubernetes.io/name, operator: In, values: [{{ .Chart.Name }}, {{ .Chart.Name }}-uninstall]}
  policyTypes: [Ingress, Egress]
  ingress:
    # No selector names the API server. Each route on this port checks its caller.
    - ports: [{port: {{ include "tunnel-operator.proxyPort" . }}}]
    {{- with include "tunnel-operator.loginPort" . }}
    - ports: [{port: {{ . }}}]
      from: [{podSelector: {{ toJson $connectors }}}]
    {{- end }}
    {{- with $policy.from }}
    - ports: [{port: {{ $.Values.port }}}]
      from: {{ toJson . }}
    {{- end }}
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53}]
    # Cloudflare's API, the keys of Access, and the ports that API servers listen on behind their Service.
    - ports: [{port: 443}, {port: 6443}, {port: 8443}, {port: 16443}]
    - ports: [{port: 2000}, {port: 2001}]
      to: [{namespaceSelector: {}, podSelector: {{ toJson $connectors }}}]
    {{- if include "tunnel-operator.postgres" . }}
    - ports: [{port: 5432}]
    {{- end }}
    {{- range $policy.extraEgress }}
    - {{ toJson . }}
    {{- end }}
{{- $namespaces := $policy.connectorNamespaces | default list }}
{{- if include "tunnel-operator.loginPort" . }}
{{- $namespaces = append $namespaces .Release.Namespace }}
{{- end }}
{{- range $namespaces | uniq }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "tunnel-operator.clusterName" $ }}-connectors
  namespace: {{ quote . }}
  labels: {{- include "tunnel-operator.labels" $ | nindent 4 }}
spec:
  podSelector: {{ toJson $connectors }}
  policyTypes: [Ingress, Egress]
  ingress:
    # The metrics of cloudflared and of the router.
    - ports: [{port: 2000}, {port: 2001}]
      from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: {{ quote $.Release.Namespace }}}
          podSelector:
            matchLabels: {{- include "tunnel-operator.selector" $ | nindent 14 }}
    {{- with $policy.from }}
    # Prometheus scrapes the routers too.
    - ports: [{port: 2001}]
      from:
        {{- range . }}
        {{- if or (hasKey . "namespaceSelector") (hasKey . "ipBlock") }}
        - {{ toJson . }}
        {{- else }}
        # The peer is in the operator's namespace, and this policy may not be.
        - podSelector: {{ toJson .podSelector }}
          namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: {{ quote $.Release.Namespace }}}
        {{- end }}
        {{- end }}
    {{- end }}
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53}]
    # Cloudflare's edge, and the keys of Access.
    - ports: [{port: 7844, protocol: UDP}, {port: 7844}, {port: 443}]
    # The API server, for the router's table.
    - ports: [{port: 6443}, {port: 8443}, {port: 16443}]
    # The Services that a Tunnel may name.
    - to: [{podSelector: {}}]
{{- if or $.Values.ingressClass.enabled (include "tunnel-operator.gatewayClass" $) }}
---
# What the pods of Ingresses and Gateways need besides.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "tunnel-operator.clusterName" $ }}-routers
  namespace: {{ quote . }}
  labels: {{- include "tunnel-operator.labels" $ | nindent 4 }}
spec:
  podSelector:
    matchLabels: {tunnel-operator.dev/router: {{ quote $.Values.className }}}
  policyTypes: [Ingress, Egress]
  ingress:
    # The router's metrics, and the listeners of an address in the cluster.
    - ports: [{port: 1, endPort: 1999}, {port: 2001, endPort: 65535}]
      from: [{namespaceSelector: {}}]
  egress:
    - to: [{namespaceSelector: {}}]
{{- end }}
{{- end }}
{{- end }}
