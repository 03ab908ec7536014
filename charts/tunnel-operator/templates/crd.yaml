{{- /* A template, unlike a file in crds/, is upgraded with the chart. */}}
{{- if .Values.crd.install }}
{{- $crd := .Files.Get "files/tunnels.yaml" | fromYaml }}
{{- $_ := set $crd.metadata "annotations" (dict "helm.sh/resource-policy" "keep") }}
{{- toYaml $crd }}
{{- end }}
