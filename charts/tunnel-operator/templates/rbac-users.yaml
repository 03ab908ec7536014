{{- $clusterName := include "tunnel-operator.clusterName" . }}
# Bind it in a namespace. Without `manage`, the admission policy keeps each user to their own Tunnels.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $clusterName }}-developer
  labels: {{- include "tunnel-operator.labels" . | nindent 4 }}
rules:
  - apiGroups: [tunnel-operator.dev]
    resources: [tunnels]
    verbs: [get, list, watch, create, update, patch, delete]
  - apiGroups: [""]
    resources: [services]
    verbs: [get, list]
  - apiGroups: ["", events.k8s.io]
    resources: [events]
    verbs: [get, list, watch]
---
# For those who are trusted with all of a namespace's Tunnels, and to name any owner, such as a GitOps account.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $clusterName }}-manager
  labels: {{- include "tunnel-operator.labels" . | nindent 4 }}
rules:
  - apiGroups: [tunnel-operator.dev]
    resources: [tunnels]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection, manage, assign]
---
# The same without `assign`: an owner's quota counts in every namespace.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $clusterName }}-editor
  labels:
    {{- include "tunnel-operator.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-admin: "true"
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [tunnel-operator.dev]
    resources: [tunnels]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection, manage]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $clusterName }}-viewer
  labels:
    {{- include "tunnel-operator.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [tunnel-operator.dev]
    resources: [tunnels]
    verbs: [get, list, watch]
