{{/*
The files that a pod has below /etc/weft. Takes (list $ COMPONENT). Each is an entry of a Secret or a ConfigMap, with the
variables that hold its path. They are variables, not arguments, so that commands run by `kubectl exec` have them too.
*/}}
{{- define "weft.files" -}}
{{- $ := first . -}}
{{- $component := last . -}}
{{- $values := $.Values -}}
{{- $callsWithTls := include "weft.callsWithTls" $ -}}
{{- $hasTls := ne (include "weft.tlsMode" $) "none" -}}
{{- $isOwn := has $component (list "control" "mds" "ds" "restore" "resize" "status") -}}

{{- /* What the variables for the cluster's certificate start with. */ -}}
{{- $prefixes := list -}}
{{- /* The hook runs before the upgrade that first makes the certificate. */ -}}
{{- if and $isOwn $hasTls (or $callsWithTls (ne $component "resize")) -}}
{{- $prefixes = list "WEFT_TLS" -}}
{{- end -}}

{{- if $isOwn }}
{{- $key := ternary $values.clusterKey.existingSecretKey "cluster.key" (ne $values.clusterKey.existingSecret "") }}
- {secret: {{ include "weft.keySecret" $ | quote }}, key: {{ quote $key }}, path: cluster.key, env: [WEFT_KEY_FILE]}
- {secret: {{ include "weft.keySecret" $ | quote }}, key: {{ printf "%s.next" $key | quote }}, path: cluster.key.next, optional: true}
{{- end }}

{{- range $part, $users := dict "etcd" (list "control" "mds" "restore") "nats" (list "control" "mds") }}
{{- if has $component $users }}
{{- $settings := get $values $part }}
{{- $prefix := printf "WEFT_%s" (upper $part) }}
{{- if and $settings.enabled $callsWithTls }}
{{- $prefixes = append $prefixes $prefix }}
{{- end }}
{{- with $settings.login.caSecret }}
- {secret: {{ quote . }}, key: ca.crt, path: {{ $part }}/ca.crt, env: [{{ $prefix }}_CA]}
{{- end }}
{{- with $settings.login.certificateSecret }}
- {secret: {{ quote . }}, key: tls.crt, path: {{ $part }}/tls.crt, env: [{{ $prefix }}_CERT]}
- {secret: {{ quote . }}, key: tls.key, path: {{ $part }}/tls.key, env: [{{ $prefix }}_KEY]}
{{- end }}
{{- with $settings.login.passwordSecret }}
- {secret: {{ quote . }}, key: password, path: {{ $part }}/password, env: [{{ $prefix }}_PASSWORD_FILE]}
{{- end }}
{{- with $settings.login.tokenSecret }}
- {secret: {{ quote . }}, key: token, path: {{ $part }}/token, env: [{{ $prefix }}_TOKEN_FILE]}
{{- end }}
{{- end }}
{{- end }}

{{- if or $prefixes (and (eq $component "etcd") $hasTls) (and (eq $component "nats") $callsWithTls) }}
{{- range $suffix, $key := dict "CA" "ca.crt" "CERT" "tls.crt" "KEY" "tls.key" }}
{{- if and (eq $key "ca.crt") $values.tls.caConfigMap }}
- configMap: {{ quote $values.tls.caConfigMap }}
{{- else }}
- secret: {{ include "weft.tlsSecret" $ | quote }}
{{- end }}
  key: {{ $key }}
  path: tls/{{ $key }}
  env: [{{ range $prefixes }}{{ . }}_{{ $suffix }}, {{ end }}]
{{- end }}
{{- end }}

{{- if and (eq $component "nats") $callsWithTls }}
{{- range list "nats.conf" "run-nats" }}
- {configMap: {{ include "weft.name" (list $ "nats") }}, key: {{ . }}, path: {{ . }}}
{{- end }}
{{- end }}

{{- if eq $component "control" }}
- {secret: {{ include "weft.tokenSecret" $ | quote }}, key: token, path: status-token, env: [WEFT_STATUS_TOKEN_FILE]}
{{- end }}

{{- if eq $component "mds" }}
- {configMap: {{ include "weft.name" (list $ "exports") }}, key: exports.yaml, path: exports.yaml, env: [WEFT_EXPORTS]}
{{- else if eq $component "check" }}
- {configMap: {{ include "weft.name" (list $ "check") }}, key: exports.yaml, path: exports.yaml}
{{- else if eq $component "tls-probe" }}
- {secret: {{ quote $values.nfsTls.existingSecret }}, key: ca.crt, path: nfs/ca.crt, env: [WEFT_SERVER_CA]}
{{- end }}

{{- if has $component (list "mds" "ds") }}
{{- with $values.kerberos.existingSecret }}
{{- $settings := include "weft.name" (list $ "kerberos") }}
- {secret: {{ quote . }}, key: {{ quote $values.kerberos.existingSecretKey }}, path: kerberos/keytab, env: [WEFT_KEYTAB]}
- {configMap: {{ $settings }}, key: krb5.conf, path: kerberos/krb5.conf, env: [KRB5_CONFIG]}
- {configMap: {{ $settings }}, key: id-map.yaml, path: kerberos/id-map.yaml, env: [WEFT_ID_MAP]}
{{- end }}
{{- with $values.nfsTls.existingSecret }}
- {secret: {{ quote . }}, key: tls.crt, path: nfs/tls.crt, env: [WEFT_NFS_TLS_CERT]}
- {secret: {{ quote . }}, key: tls.key, path: nfs/tls.key, env: [WEFT_NFS_TLS_KEY]}
{{- end }}
{{- with $values.nfsTls.clientCaSecret }}
- {secret: {{ quote . }}, key: ca.crt, path: nfs/client-ca.crt, env: [WEFT_NFS_TLS_CLIENT_CA]}
{{- end }}
{{- end }}
{{- end }}

{{/* Takes (list $ COMPONENT). */}}
{{- define "weft.filesEnv" -}}
{{- $ := first . -}}
{{- $variables := list -}}
{{- range $file := include "weft.files" . | fromYamlArray -}}
{{- range $file.env -}}
{{- $variables = append $variables (dict "name" . "value" (printf "/etc/weft/%s" $file.path)) -}}
{{- if eq . "WEFT_TLS_CERT" -}}
{{- $variables = append $variables (dict "name" "WEFT_TLS_MODE" "value" (include "weft.tlsMode" $)) -}}
{{- $variables = append $variables (dict "name" "WEFT_TLS_PEER_NAME" "value" (include "weft.peerName" $)) -}}
{{- end -}}
{{- end -}}
{{- end -}}
{{- toYaml $variables -}}
{{- end }}

{{/* A whole volume, since the kubelet never updates a subPath. */}}
{{- define "weft.filesMount" -}}
- {name: files, mountPath: /etc/weft, readOnly: true}
{{- end }}

{{/* Takes (list $ COMPONENT). Argo CD runs the resize hook before the first installation too, when no file is there. */}}
{{- define "weft.filesVolume" -}}
{{- $isHook := eq (last .) "resize" -}}
- name: files
  projected:
    defaultMode: 288 # 0440
    sources:
      {{- range include "weft.files" . | fromYamlArray }}
      - {{ ternary "secret" "configMap" (hasKey . "secret") }}:
          name: {{ .secret | default .configMap | quote }}
          items: [{key: {{ quote .key }}, path: {{ .path }}}]
          {{- if or .optional $isHook }}
          optional: true
          {{- end }}
      {{- end }}
{{- end }}
