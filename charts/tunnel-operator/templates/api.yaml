{{- $name := include "tunnel-operator.name" . }}
{{- $clusterName := include "tunnel-operator.clusterName" . }}
# The operator fills it at first use, with the seed that signs the CLI's keys.
apiVersion: v1
kind: Secret
metadata:
  name: tunnel-operator-{{ .Values.className }}-signer
  namespace: {{ .Release.Namespace }}
  labels: {{- include "tunnel-operator.labels" . | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $clusterName }}-api
  labels: {{- include "tunnel-operator.labels" . | nindent 4 }}
rules:
  # To learn who is calling, and what they may do.
  - apiGroups: [authentication.k8s.io]
    resources: [tokenreviews]
    verbs: [create]
  - apiGroups: [authorization.k8s.io]
    resources: [subjectaccessreviews]
    verbs: [create]
  # To find the cloudflared pods whose metrics it reads.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch]
  - apiGroups: [apps]
    resources: [replicasets]
    verbs: [list, watch]
  # A namespace's expired key.
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [tunnel-operator-{{ .Values.className }}-key]
    verbs: [delete]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $clusterName }}-api
  labels: {{- include "tunnel-operator.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $clusterName }}-api}
subjects: {{- include "tunnel-operator.subject" . | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $name }}-keys
  namespace: {{ .Release.Namespace }}
  labels: {{- include "tunnel-operator.labels" . | nindent 4 }}
rules:
  # Users' expired keys.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [delete]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $name }}-keys
  namespace: {{ .Release.Namespace }}
  labels: {{- include "tunnel-operator.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}-keys}
subjects: {{- include "tunnel-operator.subject" . | nindent 2 }}
---
# Bind it across the cluster to let someone read GET /v1/audit. Cluster admins already may.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $clusterName }}-auditor
  labels: {{- include "tunnel-operator.labels" . | nindent 4 }}
rules:
  - apiGroups: [tunnel-operator.dev]
    resources: [tunnels]
    verbs: [audit]
