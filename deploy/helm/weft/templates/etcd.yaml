{{- if .Values.etcd.enabled }}
{{- $name := include "weft.name" (list . "etcd") }}
{{- $domain := include "weft.domain" . }}
{{- $component := list . "etcd" .Values.etcd }}
{{- $everywhere := ternary "[::]" "0.0.0.0" (eq .Values.ipFamily "IPv6") }}
{{- $mode := include "weft.tlsMode" . }}
{{- $hasTls := ne $mode "none" }}
{{- $listeners := include "weft.etcdListeners" . | fromYamlArray }}
{{- $called := include "weft.etcdListener" . | fromYaml }}
{{- $clientUrls := list }}
{{- $peerUrls := list }}
{{- range $listeners }}
{{- $clientUrls = append $clientUrls (printf "%s://%s:%v" .scheme $everywhere .client) }}
{{- $peerUrls = append $peerUrls (printf "%s://%s:%v" .scheme $everywhere .peer) }}
{{- end }}
{{- $members := list }}
{{- range until (int .Values.etcd.replicas) }}
{{- $pod := printf "%s-%d" $name . }}
{{- $members = append $members (printf "%s=%s://%s.%s:%v" $pod $called.scheme $pod $domain $called.peer) }}
---
# An address that stays. A pod's own name is cached for longer than a rolling update takes to move every member.
apiVersion: v1
kind: Service
metadata:
  {{- include "weft.metadata" (list $ $pod "etcd") | nindent 2 }}
spec:
  {{- include "weft.toOnePod" (list $ "etcd" $pod) | nindent 2 }}
  ports:
    {{- range $listeners }}
    - {name: client{{ .suffix }}, port: {{ .client }}}
    - {name: peer{{ .suffix }}, port: {{ .peer }}}
    {{- end }}
{{- end }}
---
{{ include "weft.headlessService" (list . "etcd" "client" $called.client) }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "weft.metadata" (list . $name "etcd") | nindent 2 }}
spec:
  replicas: {{ .Values.etcd.replicas }}
  {{- include "weft.statefulSetSpec" $component | nindent 2 }}
  template:
    metadata:
      {{- include "weft.podMetadata" $component | nindent 6 }}
    spec:
      {{- include "weft.podSpec" $component | nindent 6 }}
      containers:
        - name: etcd
          {{- include "weft.container" (list . .Values.etcd) | nindent 10 }}
          command: [etcd]
          args:
            - --name=$(POD_NAME)
            - --data-dir=/var/lib/etcd/data
            - --listen-client-urls={{ join "," $clientUrls }}
            - --listen-peer-urls={{ join "," $peerUrls }}
            - --advertise-client-urls={{ $called.scheme }}://$(POD_NAME).{{ $domain }}:{{ $called.client }}
            - --initial-advertise-peer-urls={{ $called.scheme }}://$(POD_NAME).{{ $domain }}:{{ $called.peer }}
            - --initial-cluster={{ join "," $members }}
            - --initial-cluster-token={{ $name }}.{{ .Release.Namespace }}
            # A member that comes back must not unseat the leader.
            - --pre-vote
            # etcd keeps this many entries in memory, and Weft's are whole batches.
            - --snapshot-count=5000
            {{- if $hasTls }}
            {{- range list "" "peer-" }}
            - --{{ . }}cert-file=/etc/weft/tls/tls.crt
            - --{{ . }}key-file=/etc/weft/tls/tls.key
            - --{{ . }}trusted-ca-file=/etc/weft/tls/ca.crt
            - --{{ . }}client-cert-auth
            {{- end }}
            # A member calls from its pod's address, which no certificate can know. Its name is checked in its place.
            - --experimental-peer-skip-client-san-verification
            - --peer-cert-allowed-hostname={{ include "weft.peerName" . }}
            # The kubelet has no certificate.
            - --listen-metrics-urls=http://{{ $everywhere }}:2381
            {{- end }}
            {{- if eq $mode "require" }}
            - --client-cert-allowed-hostname={{ include "weft.peerName" . }}
            # Only the hook of the earlier modes uses it, and its own connection would fail the check above.
            - --enable-grpc-gateway=false
            {{- end }}
          env:
            - name: ETCD_INITIAL_CLUSTER_STATE
              valueFrom:
                configMapKeyRef: {name: {{ include "weft.fullname" . }}, key: etcd.clusterState}
            {{- if include "weft.callsWithTls" . }}
            - {name: ETCDCTL_ENDPOINTS, value: {{ include "weft.etcdUrls" . | quote }}}
            - {name: ETCDCTL_CACERT, value: /etc/weft/tls/ca.crt}
            - {name: ETCDCTL_CERT, value: /etc/weft/tls/tls.crt}
            - {name: ETCDCTL_KEY, value: /etc/weft/tls/tls.key}
            {{- end }}
            {{- include "weft.podEnv" .Values.etcd | nindent 12 }}
          ports:
            {{- range $listeners }}
            - {name: client{{ .suffix }}, containerPort: {{ .client }}}
            - {name: peer{{ .suffix }}, containerPort: {{ .peer }}}
            {{- end }}
            {{- if $hasTls }}
            - {name: health, containerPort: 2381}
            {{- end }}
          {{- /* /health needs a quorum, so liveness only asks whether the port is open. */}}
          {{- $alive := dict "tcpSocket" (dict "port" (ternary "health" "peer" $hasTls)) }}
          {{- $ready := dict "httpGet" (dict "path" "/health" "port" (ternary "health" "client" $hasTls)) }}
          {{- include "weft.probes" (list $alive $ready) | nindent 10 }}
          volumeMounts:
            - {name: data, mountPath: /var/lib/etcd}
            {{- if $hasTls }}
            {{- include "weft.filesMount" . | nindent 12 }}
      volumes:
        {{- include "weft.filesVolume" (list . "etcd") | nindent 8 }}
            {{- end }}
{{- end }}
