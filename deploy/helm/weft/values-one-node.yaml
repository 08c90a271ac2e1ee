# For kind, minikube or one small machine. Everything has one copy, so a lost volume is lost data.

data:
  copies: 1

control:
  replicas: 1
  resources:
    requests: { cpu: 50m, memory: 128Mi }

mds:
  replicas: 1
  persistence: { size: 2Gi }
  resources:
    requests: { cpu: 100m, memory: 256Mi }
    limits: { memory: 1Gi }
  antiAffinity: none

ds:
  replicas: 2
  persistence: { size: 10Gi }
  resources:
    requests: { cpu: 100m, memory: 256Mi }
    limits: { memory: 1Gi }
  antiAffinity: none

etcd:
  replicas: 1
  persistence: { size: 4Gi }
  resources:
    requests: { cpu: 50m, memory: 128Mi }
  antiAffinity: none

nats:
  persistence: { size: 4Gi }

# With one node there is nowhere to move to, and a budget would only block its drain.
podDisruptionBudget:
  enabled: false
