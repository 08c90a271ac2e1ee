{{/* The mode that the installed release has, or nothing. One from before the mode was recorded has no TLS. */}}
{{- define "weft.installedTlsMode" -}}
{{- with (lookup "v1" "ConfigMap" .Release.Namespace (include "weft.fullname" .)).data -}}
{{- get . "tls.mode" | default "none" -}}
{{- end -}}
{{- end }}

{{- define "weft.tlsMode" -}}
{{- if eq .Values.tls.mode "auto" -}}
{{- include "weft.installedTlsMode" . | default "require" -}}
{{- else -}}
{{- .Values.tls.mode -}}
{{- end -}}
{{- end }}

{{/* Not empty when connections are made with TLS. */}}
{{- define "weft.callsWithTls" -}}
{{- if has (include "weft.tlsMode" .) (list "prefer" "require") }}true{{ end -}}
{{- end }}

{{- define "weft.tlsSecret" -}}
{{- $suffix := ternary "tls" (printf "tls-%d" (int .Values.tls.generation)) (not (empty .Values.tls.issuer)) -}}
{{- .Values.tls.existingSecret | default (include "weft.name" (list . $suffix)) -}}
{{- end }}

{{/* What tells this cluster's certificate from others of the same authority. It need not resolve. */}}
{{- define "weft.peerName" -}}
{{- include "weft.name" (list . "internal") }}.{{ include "weft.domain" . -}}
{{- end }}

{{/* All that the certificate may ever be checked against, so that no change of values needs a new one. */}}
{{- define "weft.certificateNames" -}}
- {{ include "weft.peerName" . }}
{{- range list "nats" "etcd-0" "etcd-1" "etcd-2" "etcd-3" "etcd-4" }}
- {{ include "weft.name" (list $ .) }}.{{ include "weft.domain" $ }}
{{- end }}
{{- end }}

{{/* The included etcd has other ports for TLS, so that it can listen for both while a cluster moves from one to the other. */}}
{{- define "weft.etcdListeners" -}}
{{- $mode := include "weft.tlsMode" . -}}
{{- if ne $mode "require" }}
- {scheme: http, client: 2379, peer: 2380, suffix: ""}
{{- end }}
{{- if ne $mode "none" }}
- {scheme: https, client: 2479, peer: 2480, suffix: -tls}
{{- end }}
{{- end }}

{{/* The one of those that is called. */}}
{{- define "weft.etcdListener" -}}
{{- $listeners := include "weft.etcdListeners" . | fromYamlArray -}}
{{- ternary (first $listeners) (last $listeners) (empty (include "weft.callsWithTls" .)) | toYaml -}}
{{- end }}

{{- define "weft.checkTls" -}}
{{- $name := include "weft.fullname" . -}}
{{- $steps := dict "none" 0 "allow" 1 "prefer" 2 "require" 3 -}}
{{- $mode := include "weft.tlsMode" . -}}
{{- $installed := include "weft.installedTlsMode" . -}}
{{- $tls := .Values.tls -}}

{{- if and $tls.existingSecret $tls.issuer -}}
{{- fail "tls.existingSecret and tls.issuer each give the certificate; set one of them" -}}
{{- end -}}

{{- if $installed -}}
{{- $distance := sub (get $steps $mode) (get $steps $installed) -}}
{{- if or (gt $distance 1) (lt $distance -1) -}}
{{- fail (printf "tls.mode is %s in the installed cluster, whose servers could not talk to those with %s; go by one step of none, allow, prefer and require in each upgrade" $installed $mode) -}}
{{- end -}}
{{- range ternary (list "etcd" "mds" "ds") list (gt $distance 0) -}}
{{- $set := include "weft.name" (list $ .) -}}
{{- $status := (lookup "apps/v1" "StatefulSet" $.Release.Namespace $set).status | default dict -}}
{{- if ne (get $status "currentRevision") (get $status "updateRevision") -}}
{{- fail (printf "tls.mode cannot go on to %s before the last upgrade has reached every pod; wait for 'kubectl rollout status statefulset/%s'" $mode $set) -}}
{{- end -}}
{{- end -}}
{{- else if and (eq $tls.mode "auto") (not $tls.existingSecret) (not $tls.issuer) -}}
{{- $hasVolumes := lookup "v1" "PersistentVolumeClaim" .Release.Namespace (printf "data-%s-etcd-0" $name) -}}
{{- if and $hasVolumes (not (lookup "v1" "Secret" .Release.Namespace (printf "%s-ca" $name))) -}}
{{- fail "an earlier installation has left volumes and no authority; set tls.mode to what it had, which is none if it had no TLS" -}}
{{- end -}}
{{- end -}}

{{- with .Values.nfsTls -}}
{{- if and .clientCaSecret (not .existingSecret) -}}
{{- fail "nfsTls.clientCaSecret needs nfsTls.existingSecret" -}}
{{- else if eq .clientCaSecret (include "weft.tlsSecret" $) -}}
{{- fail "nfsTls.clientCaSecret has the cluster's own authority; give clients another" -}}
{{- end -}}
{{- end -}}

{{- range $part := list "etcd" "nats" -}}
{{- $settings := get $.Values $part -}}
{{- $login := $settings.login -}}
{{- if and $settings.enabled (values $login | compact) -}}
{{- fail (printf "%s.login is for an external server, and %s.enabled is true" $part $part) -}}
{{- else if ne (empty $login.user) (empty $login.passwordSecret) -}}
{{- fail (printf "%s.login.user and %s.login.passwordSecret need each other" $part $part) -}}
{{- else if and $login.user $login.tokenSecret -}}
{{- fail "nats.login.tokenSecret is in place of nats.login.user; set one of them" -}}
{{- end -}}
{{- end -}}
{{- range .Values.etcd.externalUrls -}}
{{- if and (hasPrefix "http:" .) (or $.Values.etcd.login.caSecret $.Values.etcd.login.certificateSecret) -}}
{{- fail (printf "etcd.login names certificates, so etcd.externalUrls needs https:// in %s" .) -}}
{{- end -}}
{{- end -}}
{{- end }}
