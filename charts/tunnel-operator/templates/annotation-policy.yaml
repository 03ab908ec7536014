{{- $name := printf "%s-annotations" (include "tunnel-operator.clusterName" .) }}
{{- $patterns := .Files.Get "files/annotations.json" | fromJson }}
# Warns of an annotation that will close its object. It refuses nothing.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ $name }}
  labels: {{- include "tunnel-operator.labels" . | nindent 4 }}
spec:
  failurePolicy: Ignore
  # With its defaults spelt out, or server-side apply would take them for a conflict.
  matchConstraints:
    matchPolicy: Equivalent
    namespaceSelector: {}
    objectSelector: {}
    resourceRules:
      {{- if .Values.ingressClass.enabled }}
      - {apiGroups: [networking.k8s.io], apiVersions: [v1], resources: [ingresses], operations: [CREATE, UPDATE], scope: "*"}
      {{- end }}
      - {apiGroups: [tunnel-operator.dev], apiVersions: ["*"], resources: [tunnels], operations: [CREATE, UPDATE], scope: "*"}
      {{- if include "tunnel-operator.gatewayClass" . }}
      - apiGroups: [gateway.networking.k8s.io]
        apiVersions: ["*"]
        resources: [httproutes, grpcroutes]
        operations: [CREATE, UPDATE]
        scope: "*"
      {{- end }}
  matchConditions:
    - name: not-another-class
      expression: >-
        request.kind.kind != 'Ingress' ||
        dyn(object).spec.?ingressClassName.orValue(dyn(object).metadata.?annotations[?'kubernetes.io/ingress.class'].orValue('-'))
        == {{ include "tunnel-operator.ingressClass" . | toJson }}
  variables:
    - name: all
      expression: dyn(object).metadata.?annotations.orValue({})
    - name: waivers
      expression: >-
        variables.all[?'tunnel-operator.dev/ignore-annotations'].orValue('').findAll('[^,[:space:]]+')
        + {{ .Values.ingressClass.harmlessAnnotations | default list | toJson }}
    - name: keys
      expression: >-
        variables.all.filter(key, !variables.waivers.exists(waiver,
          waiver == key || waiver.endsWith('*') && key.startsWith(waiver.replace('*', ''))))
    - name: unenforced
      expression: >-
        variables.keys.filter(key, key.matches({{ toJson $patterns.suspect }})
          && !key.matches({{ toJson $patterns.open }})
          && !(size(variables.all[key]) < 100 && (key + '=' + variables.all[key]).matches({{ toJson $patterns.openWithValue }})))
    - name: forIngresses
      expression: variables.keys.filter(key, key.matches({{ toJson $patterns.onlyForIngresses }}))
    - name: forRoutes
      expression: variables.keys.filter(key, key.matches({{ toJson $patterns.onlyForRoutes }}))
    # A route's own fields do not say whose Gateway it has, so only the keys that no Gateway enforces count there.
    - name: closing
      expression: >-
        request.kind.kind == 'Ingress' ? variables.unenforced
        : request.kind.kind == 'Tunnel' ? variables.forIngresses + variables.forRoutes
        : variables.forIngresses
  validations:
    - expression: size(variables.closing) == 0
      messageExpression: >-
        'tunnel-operator will keep this ' + request.kind.kind + ' closed, since it cannot enforce '
        + variables.closing.join(', ') + '. For the remedy, run: kubectl tunnel check -f FILE'
      message: tunnel-operator will keep this object closed, since it cannot enforce one of its annotations
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ $name }}
  labels: {{- include "tunnel-operator.labels" . | nindent 4 }}
spec:
  policyName: {{ $name }}
  validationActions: [Warn]
