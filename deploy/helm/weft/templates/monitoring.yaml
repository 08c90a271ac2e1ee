{{- $name := include "weft.fullname" . }}
{{- $metadata := include "weft.metadata" (list . $name "monitoring") | fromYaml }}
{{- with .Values.monitoring.serviceMonitor }}
{{- if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- merge (deepCopy $metadata) (dict "labels" .labels) | toYaml | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "weft.releaseLabels" $ | nindent 6 }}
  endpoints:
    # Control, the mds and the data servers each have exactly one Service with a port of this name.
    - port: http
      path: /metrics
      interval: {{ .interval }}
      relabelings:
        # One job for the whole cluster, and an instance that stays when a pod moves.
        - {action: replace, targetLabel: job, replacement: {{ $name }}}
        - {action: replace, targetLabel: instance, sourceLabels: [__meta_kubernetes_pod_name]}
{{- end }}
{{- end }}
{{- with .Values.monitoring.prometheusRule }}
{{- if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- merge (deepCopy $metadata) (dict "labels" .labels) | toYaml | nindent 2 }}
spec:
  {{- $.Files.Get "files/alerts.yaml" | required "the chart lacks files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- end }}
{{- with .Values.monitoring.dashboard }}
{{- if .enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- $own := dict "name" (printf "%s-dashboard" $name) "annotations" .annotations }}
  {{- merge $own (deepCopy $metadata) (dict "labels" .labels) | toYaml | nindent 2 }}
data:
  weft.json: |
    {{- $.Files.Get "files/dashboard.json" | required "the chart lacks files/dashboard.json" | trim | nindent 4 }}
{{- end }}
{{- end }}
