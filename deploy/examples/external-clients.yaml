# Values for clients outside the cluster, with addresses from a load balancer's pool.
external:
  enabled: true
  mds: { address: 198.51.100.10 }
  # One for each data server, in order. Changing the list restarts them one by one, so name spares to grow into.
  ds:
    - { address: 198.51.100.20 }
    - { address: 198.51.100.21 }
    - { address: 198.51.100.22 }
    - { address: 198.51.100.23 }
  # The clients, and the cluster's own nodes and pods, which now use these addresses too.
  sourceRanges: [192.0.2.0/24, 10.0.0.0/8]

export:
  allow: [192.0.2.0/24, 10.0.0.0/8]
