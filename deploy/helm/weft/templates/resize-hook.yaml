{{- $component := list . "resize" .Values.jobs }}
# Runs before anything is changed, so a drain that is refused or does not finish leaves every server in place.
apiVersion: batch/v1
kind: Job
metadata:
  {{- include "weft.metadata" (list . (include "weft.name" (list . "resize")) "resize") | nindent 2 }}
  annotations:
    helm.sh/hook: pre-upgrade,pre-rollback
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
    helm.sh/hook-output-log-policy: hook-failed
spec:
  # A second pod could repeat the request after a rollback has withdrawn it.
  backoffLimit: 0
  template:
    metadata:
      {{- include "weft.podMetadata" $component | nindent 6 }}
    spec:
      {{- include "weft.podSpec" $component | nindent 6 }}
      restartPolicy: Never
      # The drain belongs to control, so there is nothing to finish here.
      terminationGracePeriodSeconds: 1
      containers:
        - name: resize
          {{- include "weft.container" (list . .Values.jobs) | nindent 10 }}
          args:
            - resize
            - {{ quote .Values.ds.replicas }}
            - --prefix={{ include "weft.name" (list . "ds") }}-
            # An upgrade that removes no server may be the one that mends control.
            - --best-effort
          env:
            {{- include "weft.clusterEnv" (list . "resize") | nindent 12 }}
            # Argo CD runs this hook before the first installation too, when there is no ConfigMap.
            - name: WEFT_FROM
              valueFrom:
                configMapKeyRef: {name: {{ include "weft.fullname" . }}, key: ds.replicas, optional: true}
            {{- include "weft.podEnv" .Values.jobs | nindent 12 }}
          volumeMounts:
            {{- include "weft.filesMount" . | nindent 12 }}
      volumes:
        {{- include "weft.filesVolume" (list . "resize") | nindent 8 }}
