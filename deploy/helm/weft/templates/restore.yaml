{{- if .Values.restore.enabled }}
{{- /* It works on an mds's volume, so it takes the mds's resources and nodes. */}}
{{- $asMds := omit .Values.mds "antiAffinity" }}
{{- $component := list . "restore" $asMds }}
{{- $ds := include "weft.name" (list . "ds") }}
{{- $dataServers := list }}
{{- range until (int .Values.ds.replicas) }}
{{- $dataServers = append $dataServers (printf "%s-%d.%s.%s" $ds . $ds (include "weft.domain" $)) }}
{{- end }}
# It only waits. `kubectl exec` runs `weft restore` in it, which needs no flags there.
apiVersion: v1
kind: Pod
metadata:
  name: {{ include "weft.name" (list . "restore") }}
  namespace: {{ .Release.Namespace | quote }}
  {{- include "weft.podMetadata" $component | nindent 2 }}
spec:
  {{- include "weft.podSpec" $component | nindent 2 }}
  terminationGracePeriodSeconds: 1
  containers:
    - name: restore
      {{- include "weft.container" (list . $asMds) | nindent 6 }}
      command: [sleep, infinity]
      env:
        {{- include "weft.clusterEnv" (list . "restore") | nindent 8 }}
        {{- include "weft.etcdEnv" . | nindent 8 }}
        - name: WEFT_DATA
          value: /var/lib/weft/mds
        # The last map may name addresses that the pods no longer have.
        - name: WEFT_DS
          value: {{ join "," $dataServers }}
        {{- include "weft.podEnv" $asMds | nindent 8 }}
      volumeMounts:
        - {name: data, mountPath: /var/lib/weft}
        {{- include "weft.filesMount" . | nindent 8 }}
  volumes:
    - name: data
      persistentVolumeClaim:
        claimName: data-{{ include "weft.name" (list . "mds") }}-{{ .Values.restore.mds }}
    {{- include "weft.filesVolume" (list . "restore") | nindent 4 }}
{{- end }}
