# Lets the group `developers` run `kubectl tunnel up` in the namespace that this is applied to.
# Each can write only their own Tunnels, and read only their own tokens.
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: tunnel-developers
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: tunnel-operator-developer
subjects:
  - apiGroup: rbac.authorization.k8s.io
    kind: Group
    name: developers
