# A volume for a directory that exists already, here /datasets of a release named weft in the namespace storage.
# Deleting the claim or the volume leaves the files alone.
apiVersion: v1
kind: PersistentVolume
metadata:
  name: weft-datasets
spec:
  # Required, and not enforced.
  capacity: { storage: 100Gi }
  accessModes: [ReadWriteMany]
  persistentVolumeReclaimPolicy: Retain
  storageClassName: ""
  claimRef: { namespace: default, name: datasets }
  mountOptions: [nfsvers=4.2, hard]
  csi:
    driver: nfs.csi.k8s.io
    # Any text that no other volume has.
    volumeHandle: weft.storage.svc.cluster.local#datasets#
    volumeAttributes:
      server: weft.storage.svc.cluster.local
      share: /datasets
  # Without the driver, put this in place of `csi`. The node then does the mounting, and it cannot resolve a Service's
  # name, so give the Service's cluster IP, and keep that with service.clusterIP.
  #
  # nfs: {server: 10.96.20.49, path: /datasets}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: datasets
  namespace: default
spec:
  accessModes: [ReadWriteMany]
  storageClassName: ""
  volumeName: weft-datasets
  resources:
    requests: { storage: 100Gi }
