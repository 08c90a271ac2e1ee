{{- $name := include "weft.name" (list . "control") }}
{{- $component := list . "control" .Values.control }}
apiVersion: v1
kind: Service
metadata:
  {{- include "weft.metadata" (list . $name "control") | nindent 2 }}
spec:
  ipFamilies: [{{ .Values.ipFamily }}]
  selector:
    {{- include "weft.selector" (list . "control") | nindent 4 }}
  ports:
    - {name: grpc, port: 7490}
    - {name: http, port: 7480}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "weft.metadata" (list . $name "control") | nindent 2 }}
spec:
  replicas: {{ ternary 0 .Values.control.replicas .Values.restore.enabled }}
  strategy:
    type: RollingUpdate
    {{- if eq .Values.control.antiAffinity "required" }}
    # There may be no node for one more pod.
    rollingUpdate: {maxSurge: 0, maxUnavailable: 1}
    {{- else }}
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
    {{- end }}
  selector:
    matchLabels:
      {{- include "weft.selector" (list . "control") | nindent 6 }}
  template:
    metadata:
      {{- include "weft.podMetadata" $component | nindent 6 }}
    spec:
      {{- include "weft.podSpec" $component | nindent 6 }}
      containers:
        - name: control
          {{- include "weft.container" (list . .Values.control) | nindent 10 }}
          args:
            - control
            # Every address, because `kubectl port-forward` reaches the status page through loopback.
            - {{ ternary "--host=::" "--host=0.0.0.0" (eq .Values.ipFamily "IPv6") | quote }}
            - --data-servers={{ .Values.ds.replicas }}
            - --replicas={{ .Values.data.copies }}
            - --repair-after={{ .Values.data.repairAfterSeconds }}
            - --slots={{ .Values.data.slots }}
            - --stripe-unit={{ .Values.data.stripeUnit }}
            {{- if .Values.clusterKey.replace }}
            - --replace-key
            {{- end }}
          env:
            {{- include "weft.clusterEnv" (list . "control") | nindent 12 }}
            {{- include "weft.etcdEnv" . | nindent 12 }}
            {{- with .Values.nats }}
            {{- if .enabled }}
            - name: WEFT_NATS
              value: nats://{{ include "weft.name" (list $ "nats") }}.{{ include "weft.domain" $ }}:4222
            {{- else if .externalUrl }}
            - name: WEFT_NATS
              value: {{ quote .externalUrl }}
            {{- else if .existingSecret }}
            - name: WEFT_NATS
              valueFrom:
                secretKeyRef: {name: {{ quote .existingSecret }}, key: {{ quote .existingSecretKey }}}
            {{- end }}
            {{- end }}
            {{- include "weft.podEnv" .Values.control | nindent 12 }}
          ports:
            - {name: grpc, containerPort: 7490}
            - {name: http, containerPort: 7480}
          {{- include "weft.serviceProbes" . | nindent 10 }}
          volumeMounts:
            {{- include "weft.filesMount" . | nindent 12 }}
      volumes:
        {{- include "weft.filesVolume" (list . "control") | nindent 8 }}
