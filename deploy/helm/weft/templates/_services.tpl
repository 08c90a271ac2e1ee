{{/* Takes (list $ COMPONENT PORT-NAME PORT): the Service that a StatefulSet names, through which pods are also scraped. */}}
{{- define "weft.headlessService" -}}
{{- $ := first . -}}
{{- $component := index . 1 -}}
apiVersion: v1
kind: Service
metadata:
  {{- include "weft.metadata" (list $ (include "weft.name" (list $ $component)) $component) | nindent 2 }}
spec:
  clusterIP: None
  ipFamilies: [{{ $.Values.ipFamily }}]
  publishNotReadyAddresses: true
  selector:
    {{- include "weft.selector" (list $ $component) | nindent 4 }}
  ports:
    - {name: {{ index . 2 }}, port: {{ last . }}}
{{- end }}

{{/*
The part of a Service's spec that leads to one pod, wherever that runs. Takes (list $ COMPONENT POD).
It leads there while the pod is not ready too: that is when a server catches up, and it may already serve.
*/}}
{{- define "weft.toOnePod" -}}
ipFamilies: [{{ (first .).Values.ipFamily }}]
publishNotReadyAddresses: true
selector:
  {{- include "weft.selector" (initial .) | nindent 2 }}
  statefulset.kubernetes.io/pod-name: {{ last . }}
{{- end }}

{{/* The part of a Service's spec that gives it an address outside the cluster. Takes (list $ ENTRY). */}}
{{- define "weft.exposed" -}}
{{- $external := (first .).Values.external -}}
{{- $address := (last .).address -}}
{{- if eq $external.type "LoadBalancer" -}}
type: LoadBalancer
{{- with $address }}
loadBalancerIP: {{ quote . }}
{{- end }}
{{- with $external.sourceRanges }}
loadBalancerSourceRanges: {{ toJson . }}
{{- end }}
{{- else -}}
externalIPs: [{{ quote $address }}]
{{- end }}
{{- end }}
