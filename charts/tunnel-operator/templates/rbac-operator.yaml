{{- $name := include "tunnel-operator.name" . }}
{{- $clusterName := include "tunnel-operator.clusterName" . }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "tunnel-operator.labels" . | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $clusterName }}
  labels: {{- include "tunnel-operator.labels" . | nindent 4 }}
rules:
  - apiGroups: [tunnel-operator.dev]
    resources: [tunnels]
    verbs: [get, list, watch, create, patch, delete, manage]
  - apiGroups: [tunnel-operator.dev]
    resources: [tunnels/status]
    verbs: [patch]
  # Some clusters ask for this before an object may name a Tunnel as its owner.
  - apiGroups: [tunnel-operator.dev]
    resources: [tunnels/finalizers]
    verbs: [update]
  - apiGroups: [""]
    resources: [services]
    verbs: [get, list, watch]
  # Each Tunnel's token, and the certificate authorities that routes name.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [apps]
    resources: [deployments]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [get, list, watch, create, patch, delete]
  # To let each owner read their own Tunnel's Secret.
  - apiGroups: [rbac.authorization.k8s.io]
    resources: [roles, rolebindings]
    verbs: [get, list, watch, create, patch, delete]
  {{- if or .Values.ingressClass.enabled (include "tunnel-operator.gatewayClass" .) }}
  # The headers that annotations name, and the authorities of BackendTLSPolicies.
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get, list, watch]
  {{- end }}
  {{- if .Values.ingressClass.enabled }}
  - apiGroups: [networking.k8s.io]
    resources: [ingresses]
    verbs: [list, watch]
  - apiGroups: [networking.k8s.io]
    resources: [ingresses/status]
    verbs: [patch]
  {{- end }}
  {{- if include "tunnel-operator.gatewayClass" . }}
  - apiGroups: [apiextensions.k8s.io]
    resources: [customresourcedefinitions]
    verbs: [list, watch]
  - apiGroups: [gateway.networking.k8s.io]
    resources:
      [gatewayclasses, gateways, listenersets, httproutes, grpcroutes, referencegrants, backendtlspolicies,
       tlsroutes, tcproutes, udproutes]
    verbs: [list, watch]
  # A route that one of these protects is closed.
  - apiGroups: [gateway.envoyproxy.io]
    resources: [securitypolicies]
    verbs: [list, watch]
  - apiGroups: [gateway.networking.k8s.io]
    resources:
      [gatewayclasses/status, gateways/status, listenersets/status, httproutes/status, grpcroutes/status,
       backendtlspolicies/status, tlsroutes/status, tcproutes/status, udproutes/status]
    verbs: [patch]
  # Where the CRDs come after the chart. This role then owns the class, which goes with it.
  - apiGroups: [gateway.networking.k8s.io]
    resources: [gatewayclasses]
    verbs: [create]
  - apiGroups: [rbac.authorization.k8s.io]
    resources: [clusterroles]
    resourceNames: [{{ $clusterName }}]
    verbs: [get]
  # Listeners choose namespaces by their labels.
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [list, watch]
  # A router's address in the cluster.
  - apiGroups: [""]
    resources: [services]
    verbs: [create, patch, delete]
  {{- end }}
  # Each router's identity, and the Lease on which its pods confirm their table.
  - apiGroups: [""]
    resources: [serviceaccounts]
    verbs: [get, list, watch, create, patch]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, list, watch, create, patch]
  # Routers read these. The operator can grant only the rights that it has.
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch]
  # Which pods must confirm a table.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
  # Its UID tells this cluster from a clone.
  - apiGroups: [""]
    resources: [namespaces]
    resourceNames: [kube-system]
    verbs: [get]
---
# The operator binds a Gateway's router to this, in each other namespace that the Gateway routes to.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $clusterName }}-endpoints
  labels: {{- include "tunnel-operator.labels" . | nindent 4 }}
rules:
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $clusterName }}
  labels: {{- include "tunnel-operator.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $clusterName }}}
subjects: {{- include "tunnel-operator.subject" . | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "tunnel-operator.labels" . | nindent 4 }}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [tunnel-operator-{{ .Values.className }}]
    verbs: [get, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "tunnel-operator.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}}
subjects: {{- include "tunnel-operator.subject" . | nindent 2 }}
