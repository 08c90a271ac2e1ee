{{/* The contradictions that a JSON schema cannot see, because they compare two values or need the installed release. */}}
{{- define "weft.check" -}}
{{- $name := include "weft.fullname" . -}}
{{- $servers := int .Values.ds.replicas -}}

{{- if not (regexMatch "^[a-z][-a-z0-9]*$" $name) -}}
{{- fail (printf "a Service cannot be named %s; set fullnameOverride to a name that starts with a letter and has no dot" $name) -}}
{{- end -}}

{{- if gt $servers (int .Values.data.slots) -}}
{{- fail (printf "ds.replicas (%d) is more than data.slots (%d), and every data server needs a slot" $servers (int .Values.data.slots)) -}}
{{- end -}}

{{- if ge (int .Values.restore.mds) (int .Values.mds.replicas) -}}
{{- fail (printf "restore.mds (%d) must be less than mds.replicas (%d); the first is 0" (int .Values.restore.mds) (int .Values.mds.replicas)) -}}
{{- end -}}

{{- if .Values.external.enabled -}}
{{- if lt (len .Values.external.ds) $servers -}}
{{- fail (printf "ds.replicas (%d) is more than the entries in external.ds (%d); give every data server an address" $servers (len .Values.external.ds)) -}}
{{- end -}}
{{- $taken := list -}}
{{- range prepend .Values.external.ds .Values.external.mds -}}
{{- if has .address $taken -}}
{{- fail (printf "external.mds and external.ds name %s twice; every server needs an address of its own" .address) -}}
{{- end -}}
{{- $taken = append $taken .address -}}
{{- end -}}
{{- end -}}

{{- if .Values.storageClass.enabled -}}
{{- range list "mds" "ds" "etcd" "nats" -}}
{{- $settings := get $.Values . -}}
{{- $class := $settings.persistence.storageClass -}}
{{- $isInstalled := ne (toString $settings.enabled) "false" -}}
{{- if and $isInstalled (eq $class (include "weft.storageClassName" $)) -}}
{{- fail (printf "%s.persistence.storageClass is Weft's own storageClass.name, and Weft cannot be stored on itself" .) -}}
{{- else if and $isInstalled $.Values.storageClass.default (not $class) -}}
{{- fail (printf "storageClass.default needs %s.persistence.storageClass, or Weft's next volume would be stored on Weft" .) -}}
{{- end -}}
{{- end -}}
{{- end -}}

{{- $installed := (lookup "v1" "ConfigMap" .Release.Namespace $name).data | default dict -}}
{{- range $value, $wanted := include "weft.fixedValues" . | fromYaml -}}
{{- $actual := get $installed $value -}}
{{- if and $actual (ne $actual $wanted) -}}
{{- fail (printf "%s is %s in the installed cluster, and cannot change to %s" $value $actual $wanted) -}}
{{- end -}}
{{- end -}}
{{- end }}

{{- define "weft.fixedValues" -}}
data.slots: {{ quote .Values.data.slots }}
data.stripeUnit: {{ quote .Values.data.stripeUnit }}
{{- if .Values.etcd.enabled }}
etcd.replicas: {{ quote .Values.etcd.replicas }}
{{- end }}
{{- end }}
