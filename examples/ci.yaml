# An account for CI jobs, in the namespace that this is applied to. Its role may make Tunnels with no owner, which
# count against no one's quota, and may change every Tunnel in the namespace.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: ci
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: tunnel-ci
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: tunnel-operator-editor
subjects:
  - kind: ServiceAccount
    name: ci
