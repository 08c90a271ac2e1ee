apiVersion: v2
name: weft
description: A distributed pNFS cluster that stock Linux clients mount
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.25.0-0"
keywords: [nfs, pnfs, storage, readwritemany]
