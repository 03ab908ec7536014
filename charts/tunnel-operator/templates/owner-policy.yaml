{{- $name := print (include "tunnel-operator.clusterName" .) ".owners" }}
# A Tunnel spends its owner's quota in every namespace, so to manage one namespace is not enough to name another owner.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ $name }}
  labels: {{- include "tunnel-operator.labels" . | nindent 4 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    matchPolicy: Equivalent
    namespaceSelector: {}
    objectSelector: {}
    resourceRules:
      - apiGroups: [tunnel-operator.dev]
        apiVersions: ["*"]
        resources: [tunnels]
        operations: [CREATE]
        scope: "*"
  matchConditions:
    - name: names-another-owner
      expression: object.spec.?owner.orValue(request.userInfo.username) != request.userInfo.username
    {{- with .Values.managers }}
    - name: not-named-a-manager
      expression: {{ printf "!(%s)" (include "tunnel-operator.isSubject" .) | toJson }}
    {{- end }}
    # Anyone else is refused by the other policy.
    - name: a-manager
      expression: >-
        authorizer.group('tunnel-operator.dev').resource('tunnels').namespace(request.namespace).check('manage').allowed()
  validations:
    - expression: >-
        authorizer.group('tunnel-operator.dev').resource('tunnels').check('manage').allowed() ||
        authorizer.group('tunnel-operator.dev').resource('tunnels').namespace(request.namespace).check('assign').allowed()
      messageExpression: >-
        'set spec.owner to your own username, ' + request.userInfo.username + ', or leave it out. To name another owner, '
        + 'an admin must bind you to the ClusterRole {{ include "tunnel-operator.clusterName" . }}-manager, which has the verb assign, in namespace '
        + request.namespace + ', or add you to the chart value managers'
      reason: Forbidden
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ $name }}
  labels: {{- include "tunnel-operator.labels" . | nindent 4 }}
spec:
  policyName: {{ $name }}
  validationActions: [Deny]
