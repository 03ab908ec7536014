{{- $name := include "tunnel-operator.clusterName" . }}
# Whoever lacks the verb `manage` on a namespace's tunnels may write only the ones that they own.
# It covers every class, so that naming another one dodges nothing.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ $name }}
  labels: {{- include "tunnel-operator.labels" . | nindent 4 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [tunnel-operator.dev]
        apiVersions: ["*"]
        resources: [tunnels, tunnels/status]
        operations: [CREATE, UPDATE, DELETE]
  matchConditions:
    - name: not-a-kubernetes-controller
      expression: >-
        !(request.userInfo.username in [
          'system:kube-controller-manager',
          'system:serviceaccount:kube-system:generic-garbage-collector',
          'system:serviceaccount:kube-system:namespace-controller',
          'system:serviceaccount:kube-system:storage-version-migrator-controller'])
    - name: not-a-manager
      expression: >-
        !authorizer.group('tunnel-operator.dev').resource('tunnels').namespace(request.namespace).check('manage').allowed()
  variables:
    - name: user
      expression: request.userInfo.username
    - name: after
      expression: "request.operation == 'DELETE' ? oldObject.metadata : object.metadata"
    - name: before
      expression: "request.operation == 'CREATE' ? dyn({}) : oldObject.metadata"
    - name: annotationsAfter
      expression: variables.after.?annotations.orValue({})
    - name: annotationsBefore
      expression: variables.before.?annotations.orValue({})
  validations:
    - expression: request.operation == 'CREATE' || oldObject.spec.?owner.orValue('') == variables.user
      messageExpression: "'this Tunnel is not yours: ' + variables.user + ' may change only the Tunnels that they own'"
      reason: Forbidden
    - expression: request.operation != 'CREATE' || object.spec.?owner.orValue('') == variables.user
      messageExpression: "'set spec.owner to your own username, ' + variables.user"
      reason: Forbidden
    - expression: request.?subResource.orValue('') == ''
      message: a Tunnel's status is the operator's to write
      reason: Forbidden
    - expression: variables.after.?finalizers.orValue([]) == variables.before.?finalizers.orValue([])
      message: only those who may manage Tunnels can change their finalizers
      reason: Forbidden
    - expression: variables.after.?ownerReferences.orValue([]) == variables.before.?ownerReferences.orValue([])
      message: only those who may manage Tunnels can change their owner references
      reason: Forbidden
    - expression: >-
        [variables.annotationsAfter, variables.annotationsBefore].all(annotations, annotations.all(key,
          !key.startsWith('tunnel-operator.dev/') || key == 'tunnel-operator.dev/heartbeat' ||
          variables.annotationsAfter[?key] == variables.annotationsBefore[?key]))
      message: of the tunnel-operator.dev annotations, an owner may change only the heartbeat
      reason: Forbidden
    - expression: >-
        request.operation != 'DELETE' ||
        (request.options.?propagationPolicy.orValue('') != 'Orphan' && !request.options.?orphanDependents.orValue(false))
      message: only those who may manage Tunnels can orphan what a Tunnel owns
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
