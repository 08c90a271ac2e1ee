{{- if and (ne (include "weft.tlsMode" .) "none") (not .Values.tls.existingSecret) }}
{{- $name := include "weft.tlsSecret" . }}
{{- $names := include "weft.certificateNames" . | fromYamlArray }}
{{- if .Values.tls.issuer }}
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- include "weft.metadata" (list . $name "cluster") | nindent 2 }}
spec:
  secretName: {{ $name }}
  secretTemplate:
    labels:
      {{- include "weft.selector" (list . "cluster") | nindent 6 }}
  issuerRef: {{ toJson .Values.tls.issuer }}
  commonName: {{ include "weft.fullname" . }}
  dnsNames: {{ toJson $names }}
  usages: [digital signature, server auth, client auth]
  privateKey: {algorithm: ECDSA, size: 256, rotationPolicy: Always}
{{- else }}
{{- $caName := include "weft.name" (list . "ca") }}
{{- $ca := dict }}
{{- with (lookup "v1" "Secret" .Release.Namespace $caName).data }}
{{- $ca = buildCustomCert (get . "tls.crt") (get . "tls.key") }}
{{- else }}
{{- if and (has (include "weft.installedTlsMode" .) (list "prefer" "require")) (not .Values.tls.caConfigMap) }}
{{- fail (printf "there is no Secret %s, and the running servers would not trust a new authority; put it back, or set tls.existingSecret" $caName) }}
{{- end }}
{{- $ca = genCAWithKey $caName 7300 (genPrivateKey "ecdsa") }}
{{- end }}
{{- $data := (lookup "v1" "Secret" .Release.Namespace $name).data }}
{{- if not $data }}
{{- $made := genSignedCertWithKey (include "weft.fullname" .) nil $names 3650 $ca (genPrivateKey "ecdsa") }}
{{- $data = dict "ca.crt" (b64enc $ca.Cert) "tls.crt" (b64enc $made.Cert) "tls.key" (b64enc $made.Key) }}
{{- end }}
# No pod mounts this one. Both are immutable for the reason that the cluster's key is.
apiVersion: v1
kind: Secret
metadata:
  {{- include "weft.metadata" (list . $caName "cluster") | nindent 2 }}
  annotations:
    helm.sh/resource-policy: keep
immutable: true
type: kubernetes.io/tls
data:
  tls.crt: {{ b64enc $ca.Cert }}
  tls.key: {{ b64enc $ca.Key }}
---
apiVersion: v1
kind: Secret
metadata:
  {{- include "weft.metadata" (list . $name "cluster") | nindent 2 }}
immutable: true
type: kubernetes.io/tls
data:
  {{- toYaml $data | nindent 2 }}
{{- end }}
{{- end }}
