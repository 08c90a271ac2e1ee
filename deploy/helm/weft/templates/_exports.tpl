{{/* There is a file even without `exports`, so that the first of them need no restart either. --allow bounds every rule. */}}
{{- define "weft.exportsFile" -}}
{{- $exports := .Values.exports -}}
{{- if not (kindIs "slice" $exports) -}}
{{- $exports = list (dict "path" "/" "rules" (list (dict "clients" (list "0.0.0.0/0" "::/0") "access" "read-write"))) -}}
{{- end -}}
{{- dict "version" 1 "exports" $exports | toYaml -}}
{{- end }}

{{/* What the rules fall back on, as arguments. */}}
{{- define "weft.ruleArgs" -}}
- --squash={{ .Values.export.squash }}
{{- if .Values.export.anyPort }}
- --any-port
{{- end }}
{{- with .Values.export.security }}
- --security={{ join "," . }}
{{- end }}
{{- end }}

{{/* What `helm test` can do: "probe" and "tls-probe" write in the root with AUTH_SYS, and "status" only asks control. */}}
{{- define "weft.testKind" -}}
{{- $modes := list -}}
{{- range $export := (include "weft.exportsFile" . | fromYaml).exports -}}
{{- range $export.rules -}}
{{- $flavors := .security | default $.Values.export.security | default (list "sys") -}}
{{- if and (eq (clean $export.path) "/") (eq (toString .access) "read-write") (has "sys" $flavors) -}}
{{- $modes = append $modes (.tls | default "optional") -}}
{{- end -}}
{{- end -}}
{{- end -}}
{{- if has "optional" $modes }}probe{{ else if has "required" $modes }}tls-probe{{ else }}status{{ end -}}
{{- end }}

{{- define "weft.checkExports" -}}
{{- $installed := (lookup "v1" "ConfigMap" .Release.Namespace (include "weft.fullname" .)).data | default dict -}}
{{- if and (eq (get $installed "exports") "listed") (not (kindIs "slice" .Values.exports)) -}}
{{- fail "the installed cluster has exports, and without them all of it would be open to export.allow; if that is meant, list an export of /" -}}
{{- end -}}

{{- $flavors := .Values.export.security -}}
{{- $isShareExported := false -}}
{{- range $export := (include "weft.exportsFile" . | fromYaml).exports -}}
{{- $folder := printf "%s/" (clean $export.path | trimSuffix "/") -}}
{{- $isShareExported = or $isShareExported (hasPrefix $folder (printf "%s/" $.Values.storageClass.share)) -}}
{{- range $export.rules -}}
{{- if ne (toString .access) "none" -}}
{{- $flavors = concat $flavors (.security | default list) -}}
{{- $tls := .tls | default "optional" -}}
{{- if and (ne $tls "optional") (not $.Values.nfsTls.existingSecret) -}}
{{- fail (printf "a rule of %s in exports has tls: %s, which needs nfsTls.existingSecret" $export.path $tls) -}}
{{- else if and (eq $tls "mutual") (not $.Values.nfsTls.clientCaSecret) -}}
{{- fail (printf "a rule of %s in exports has tls: mutual, which needs nfsTls.clientCaSecret" $export.path) -}}
{{- end -}}
{{- end -}}
{{- end -}}
{{- end -}}

{{- if and .Values.storageClass.enabled (not $isShareExported) -}}
{{- fail (printf "storageClass.share (%s) is in none of the exports" .Values.storageClass.share) -}}
{{- end -}}

{{- if not .Values.kerberos.existingSecret -}}
{{- with without $flavors "sys" "none" -}}
{{- fail (printf "%s, in export.security or in exports, needs a keytab in kerberos.existingSecret" (first .)) -}}
{{- end -}}
{{- if or .Values.kerberos.config .Values.kerberos.idMap -}}
{{- fail "kerberos.config and kerberos.idMap need a keytab in kerberos.existingSecret" -}}
{{- end -}}
{{- end -}}
{{- end }}
