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
  # With its defaults spelt out, or server-side apply would take them for a conflict.
  matchConstraints:
    matchPolicy: Equivalent
    namespaceSelector: {}
    objectSelector: {}
    resourceRules:
      - apiGroups: [tunnel-operator.dev]
        apiVersions: ["*"]
        resources: [tunnels, tunnels/status]
        operations: [CREATE, UPDATE, DELETE]
        scope: "*"
  matchConditions:
    - name: not-a-kubernetes-controller
      expression: >-
        !(request.userInfo.username in [
          'system:kube-controller-manager',
          'system:serviceaccount:kube-system:generic-garbage-collector',
          'system:serviceaccount:kube-system:namespace-controller',
          'system:serviceaccount:kube-system:storage-version-migrator-controller'])
    {{- with .Values.managers }}
    - name: not-named-a-manager
      expression: {{ printf "!(%s)" (include "tunnel-operator.isSubject" .) | toJson }}
    {{- end }}
    - name: not-a-manager
      expression: >-
        !authorizer.group('tunnel-operator.dev').resource('tunnels').namespace(request.namespace).check('manage').allowed()
  variables:
    - name: user
      expression: request.userInfo.username
    - name: remedy
      expression: >-
        'an admin must bind you to the ClusterRole {{ $name }}-manager, which has the verb manage, in namespace '
        + request.namespace + ', or add you to the chart value managers'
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
      messageExpression: >-
        'this Tunnel is not yours: ' + variables.user + ' may change only the Tunnels that they own. To change others, '
        + variables.remedy
      reason: Forbidden
    - expression: request.operation != 'CREATE' || object.spec.?owner.orValue('') == variables.user
      messageExpression: >-
        has(object.spec.owner)
        ? 'set spec.owner to your own username, ' + variables.user + '. To name another owner, ' + variables.remedy
        : 'to make a Tunnel with no owner, ' + variables.remedy
        + '. For a personal one, set spec.owner to your own username, ' + variables.user
      reason: Forbidden
    - expression: request.?subResource.orValue('') == ''
      message: a Tunnel's status is the operator's to write
      reason: Forbidden
    - expression: variables.after.?finalizers.orValue([]) == variables.before.?finalizers.orValue([])
      messageExpression: "'only those who may manage Tunnels can change their finalizers: ' + variables.remedy"
      reason: Forbidden
    - expression: variables.after.?ownerReferences.orValue([]) == variables.before.?ownerReferences.orValue([])
      messageExpression: "'only those who may manage Tunnels can change their owner references: ' + variables.remedy"
      reason: Forbidden
    - expression: >-
        [variables.annotationsAfter, variables.annotationsBefore].all(annotations, annotations.all(key,
          !key.startsWith('tunnel-operator.dev/') || key == 'tunnel-operator.dev/heartbeat' ||
          variables.annotationsAfter[?key] == variables.annotationsBefore[?key]))
      messageExpression: "'of the tunnel-operator.dev annotations, an owner may change only the heartbeat: ' + variables.remedy"
      reason: Forbidden
    - expression: >-
        request.operation != 'DELETE' ||
        (request.options.?propagationPolicy.orValue('') != 'Orphan' && !request.options.?orphanDependents.orValue(false))
      messageExpression: "'only those who may manage Tunnels can orphan what a Tunnel owns: ' + variables.remedy"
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
