{{- $name := include "weft.name" (list . "ds") }}
{{- $component := list . "ds" .Values.ds }}
{{- $external := .Values.external }}
{{- range $ordinal := until (int .Values.ds.replicas) }}
{{- $pod := printf "%s-%d" $name $ordinal }}
---
# Layouts carry this Service's address, which stays when the pod moves.
apiVersion: v1
kind: Service
metadata:
  {{- include "weft.metadata" (list $ $pod "ds") | nindent 2 }}
  {{- with and $external.enabled (index $external.ds $ordinal).annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- if $external.enabled }}
  {{- include "weft.exposed" (list $ (index $external.ds $ordinal)) | nindent 2 }}
  {{- end }}
  {{- include "weft.toOnePod" (list $ "ds" $pod) | nindent 2 }}
  ports:
    - {name: nfs, port: 2049}
{{- end }}
---
{{ include "weft.headlessService" (list . "ds" "http" 7482) }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "weft.metadata" (list . $name "ds") | nindent 2 }}
spec:
  replicas: {{ .Values.ds.replicas }}
  {{- include "weft.statefulSetSpec" $component | nindent 2 }}
  template:
    metadata:
      {{- include "weft.podMetadata" $component | nindent 6 }}
    spec:
      {{- include "weft.podSpec" $component | nindent 6 }}
      {{- if $external.enabled }}
      # All pods share this template, so each finds its own address by its name.
      hostAliases:
        {{- range $ordinal, $entry := $external.ds }}
        - {ip: {{ quote $entry.address }}, hostnames: [{{ $name }}-{{ $ordinal }}.external.invalid]}
        {{- end }}
      {{- end }}
      containers:
        - name: ds
          {{- include "weft.container" (list . .Values.ds) | nindent 10 }}
          args:
            - ds
            - --name=$(POD_NAME)
            - --host=$(POD_IP)
            - --advertise=$(POD_NAME).{{ ternary "external.invalid" (include "weft.domain" .) $external.enabled }}
            - --advertise-to-peers=$(POD_IP)
            - --data=/var/lib/weft/ds
          env:
            {{- include "weft.clusterEnv" (list . "ds") | nindent 12 }}
            {{- if eq .Values.ds.failureDomain "node" }}
            - name: WEFT_ZONE
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            {{- else if eq .Values.ds.failureDomain "zone" }}
            - name: WEFT_ZONE
              valueFrom: {fieldRef: {fieldPath: "metadata.labels['topology.kubernetes.io/zone']"}}
            {{- end }}
            {{- include "weft.limitsEnv" . | trim | nindent 12 }}
            {{- include "weft.podEnv" .Values.ds | nindent 12 }}
          ports:
            - {name: nfs, containerPort: 2049}
            - {name: peer, containerPort: 7492}
            - {name: http, containerPort: 7482}
          {{- include "weft.serviceProbes" . | nindent 10 }}
          volumeMounts:
            - {name: data, mountPath: /var/lib/weft}
            {{- include "weft.filesMount" . | nindent 12 }}
      volumes:
        {{- include "weft.filesVolume" (list . "ds") | nindent 8 }}
