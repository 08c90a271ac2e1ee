{{- if .Values.networkPolicy.enabled }}
{{- $policy := .Values.networkPolicy }}
{{- $release := include "weft.releaseLabels" . | fromYaml }}
{{- $own := dict "podSelector" (dict "matchLabels" $release) }}
{{- $etcdUsers := dict "key" "app.kubernetes.io/component" "operator" "In" "values" (list "control" "mds" "etcd" "etcd-peers" "restore") }}

{{- /* For each component, who may reach which ports. A rule with no peers lets in everybody. */}}
{{- $nfs := dict "ports" (list 2049) "from" (and $policy.nfsFrom (prepend $policy.nfsFrom $own)) }}
{{- $mds := $nfs }}
{{- if .Values.export.nfs3 }}
{{- $mds = dict "ports" (list 111 2049) "udpPorts" (list 111 2049) "from" $nfs.from }}
{{- end }}
{{- $http := prepend $policy.httpFrom $own }}
{{- $rules := dict
  "control" (list (dict "ports" (list 7490) "from" (list $own)) (dict "ports" (list 7480) "from" $http))
  "mds" (list $mds (dict "ports" (list 7491 7493) "from" (list $own)) (dict "ports" (list 7481) "from" $http))
  "ds" (list $nfs (dict "ports" (list 7492) "from" (list $own)) (dict "ports" (list 7482) "from" $http))
}}
{{- if .Values.etcd.enabled }}
{{- $from := dict "podSelector" (dict "matchLabels" $release "matchExpressions" (list $etcdUsers)) }}
{{- $ports := list }}
{{- range include "weft.etcdListeners" . | fromYamlArray }}
{{- $ports = concat $ports (list .client .peer) }}
{{- end }}
{{- $_ := set $rules "etcd" (list (dict "ports" $ports "from" (list $from))) }}
{{- end }}
{{- if .Values.nats.enabled }}
{{- $_ := set $rules "nats" (list (dict "ports" (list 4222) "from" (prepend $policy.natsFrom $own))) }}
{{- end }}

{{- range $component, $ingress := $rules }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "weft.metadata" (list $ (include "weft.name" (list $ $component)) $component) | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "weft.selector" (list $ $component) | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    {{- range $ingress }}
    - ports:
        {{- range .ports }}
        - {protocol: TCP, port: {{ . }}}
        {{- end }}
        {{- range .udpPorts }}
        - {protocol: UDP, port: {{ . }}}
        {{- end }}
      {{- with .from }}
      from:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    {{- end }}
{{- end }}
{{- end }}
