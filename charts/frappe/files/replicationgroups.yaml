# Generated from operator/kubernetes/src/resource. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: replicationgroups.frappe.dev
spec:
  group: frappe.dev
  names:
    kind: ReplicationGroup
    plural: replicationgroups
    shortNames:
    - rg
    singular: replicationgroup
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .spec.replicas
      name: Replicas
      type: integer
    - jsonPath: .status.readyReplicas
      name: Ready
      type: integer
    - jsonPath: .status.failuresTolerated
      name: Tolerates
      type: integer
    - jsonPath: .status.leader
      name: Leader
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.sidecarVersion
      name: Sidecar
      type: string
    - jsonPath: .status.survivesNodeLoss
      name: Survives-Node
      priority: 1
      type: boolean
    - jsonPath: .status.survivesZoneLoss
      name: Survives-Zone
      priority: 1
      type: boolean
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Replicas of an app that share one durable, totally ordered log.
        properties:
          spec:
            properties:
              backup:
                description: The group's bucket, with its scheduled backups and its continuous archive.
                properties:
                  addressing:
                    description: "For S3: Path puts the bucket's name after the endpoint's host, and VirtualHosted before it. Path if unset."
                    enum:
                    - Path
                    - VirtualHosted
                    type: string
                  allowEpoch:
                    description: >-
                      A group that started empty is not backed up into a folder that holds only other
                      groups' backups, because it may stand in for one that was lost. If the new start
                      is meant, set this to status.epoch.
                    format: int64
                    type: integer
                  archive:
                    description: >-
                      Has the members upload the log as it grows, so that the group can be restored
                      to any time. {} takes the defaults. It needs sidecars of release 0.4.0 or later,
                      and restarts no member.
                    properties:
                      interval:
                        default: 10s
                        description: How soon a committed command is in the bucket. From 1s to 1h.
                        maxLength: 32
                        type: string
                        x-kubernetes-validations:
                        - message: must be a duration such as 500ms, 30s, 1h30m or 90d
                          rule: self.matches('^([0-9]{1,9}(ms|s|m|h|d))+$')
                        - message: interval must be from 1s to 1h
                          rule: "!self.matches('^([0-9]{1,9}(ms|s|m|h|d))+$') || (!self.contains('d') && duration(self) >= duration('1s') && duration(self) <= duration('1h'))"
                      keep:
                        default: 2
                        description: How many snapshots are kept, with the log after them, however old they are.
                        format: int64
                        type: integer
                        x-kubernetes-validations:
                        - message: keep must be at least 1
                          rule: self >= 1
                      keepFor:
                        description: >-
                          How far back the group can be restored, at least, once the archive is that old.
                          At most 300,000 times the interval. If unset, 7d or that limit, whichever is
                          less.
                        maxLength: 32
                        type: string
                        x-kubernetes-validations:
                        - message: must be a duration such as 500ms, 30s, 1h30m or 90d
                          rule: self.matches('^([0-9]{1,9}(ms|s|m|h|d))+$')
                        - message: keepFor must be at least 1s
                          rule: self.matches('[1-9][0-9]*([dhs]|m($|[0-9])|[0-9]{3}ms)')
                      maxLog:
                        default: 1Gi
                        description: >-
                          The most log that a member keeps for a bucket that is down. Beyond it the
                          archive has a gap.
                        pattern: ^[0-9]+([.][0-9]+)?([kMGTP]|[KMGTP]i)?$
                        x-kubernetes-int-or-string: true
                      snapshotEvery:
                        default: 1d
                        description: >-
                          How often a snapshot is uploaded, unless nothing was committed. It is sooner if
                          the log grows large.
                        maxLength: 32
                        type: string
                        x-kubernetes-validations:
                        - message: must be a duration such as 500ms, 30s, 1h30m or 90d
                          rule: self.matches('^([0-9]{1,9}(ms|s|m|h|d))+$')
                        - message: snapshotEvery must be at least 1s
                          rule: self.matches('[1-9][0-9]*([dhs]|m($|[0-9])|[0-9]{3}ms)')
                    type: object
                  credentialsSecret:
                    description: >-
                      A Secret in this namespace. For S3 it has AWS_ACCESS_KEY_ID and
                      AWS_SECRET_ACCESS_KEY, for GCS GOOGLE_APPLICATION_CREDENTIALS, and for Azure
                      AZURE_STORAGE_ACCOUNT with AZURE_STORAGE_KEY or AZURE_STORAGE_SAS_TOKEN. It may also have
                      AWS_SESSION_TOKEN, and in ca.crt an authority to trust.
                    type: string
                  endpoint:
                    description: "The service's URL, such as https://s3.example.com. If unset, that of Amazon, Google or Microsoft. Azure with workloadIdentity needs it: https://ACCOUNT.blob.core.windows.net."
                    maxLength: 1024
                    type: string
                    x-kubernetes-validations:
                    - message: endpoint must begin with https:// or http://
                      rule: self.matches('^https?://')
                  keep:
                    default: 7
                    description: >-
                      How many backups of the present epoch to keep. Those of earlier epochs are
                      never deleted.
                    format: int64
                    type: integer
                    x-kubernetes-validations:
                    - message: keep must be at least 1
                      rule: self >= 1
                  region:
                    default: us-east-1
                    description: "For S3: the bucket's region."
                    type: string
                  schedule:
                    description: >-
                      When to back up, as a CronJob's schedule, such as "0 3 * * *", "@hourly" or
                      "@every 6h". A sixth field, in front, is for seconds. The first backup of each epoch
                      is made at once. If unset, a backup is made only when `frappe backup --now` asks
                      for one.
                    maxLength: 256
                    type: string
                  suspend:
                    description: Pauses the schedule. The archive and `frappe backup --now` go on.
                    type: boolean
                  timeZone:
                    description: The schedule's time zone, such as Europe/Berlin. UTC if unset.
                    maxLength: 64
                    type: string
                    x-kubernetes-validations:
                    - message: timeZone must be a name such as Europe/Berlin
                      rule: self.matches('^[A-Za-z][-+_A-Za-z0-9]*(/[-+_A-Za-z0-9]+)*$') && self != 'Local'
                  url:
                    description: >-
                      s3://BUCKET, gs://BUCKET or az://CONTAINER, with or without a /PREFIX. The
                      backups and the archive go in its folder NAMESPACE/NAME/.
                    maxLength: 1024
                    type: string
                    x-kubernetes-validations:
                    - message: >-
                        url must be of the form s3://BUCKET/PATH, gs://BUCKET/PATH or
                        az://CONTAINER/PATH
                      rule: self.matches('^(s3|gs|az)://[^/]')
                  workloadIdentity:
                    description: >-
                      The sidecars use the cloud identity of their pods' ServiceAccount. Set this or
                      credentialsSecret.
                    type: boolean
                required:
                - url
                type: object
                x-kubernetes-validations:
                - message: schedule must be a cron expression such as '0 3 * * *', '@daily' or '@every 6h'
                  rule: "!(has(self.timeZone) || has(self.suspend) || has(self.archive) || has(self.workloadIdentity) || has(self.addressing)) || !has(self.schedule) || self.schedule.matches(r'^\\s*((?i:@(yearly|annually|monthly|weekly|daily|midnight|hourly))|@every \\s*[0-9].*|[0-9*?]\\S*(\\s+\\S+){4,6})\\s*$')"
                - message: "set either credentialsSecret or workloadIdentity: true"
                  rule: >-
                    has(self.credentialsSecret) != (has(self.workloadIdentity) &&
                    self.workloadIdentity)
                - message: addressing is only for s3://
                  rule: "!has(self.addressing) || self.url.startsWith('s3://')"
              beginEpoch:
                description: >-
                  Set and removed by `frappe restore` and `frappe recover`. A later epoch than
                  the present one begins once they have put its history on usable members, which are
                  added if there are none.
                format: int64
                type: integer
              featureLevel:
                description: >-
                  The highest feature level that the group may rise to. Set it to
                  status.featureLevel before an upgrade to keep the way back to the older sidecar. If unset, the
                  level rises once every member supports a higher one. A level never falls.
                format: int32
                type: integer
                x-kubernetes-validations:
                - message: featureLevel must be at least 1
                  rule: self >= 1
              inheritedMetadata:
                description: >-
                  Labels and annotations for every object that the group is made of. A change
                  restarts no member.
                properties:
                  annotations:
                    additionalProperties:
                      type: string
                    description: On a pod, the template's own annotations win over these.
                    type: object
                  labels:
                    additionalProperties:
                      type: string
                    description: On a pod, the template's own labels win over these.
                    type: object
                type: object
              leaderService:
                description: The Service NAME-leader.
                properties:
                  annotations:
                    additionalProperties:
                      type: string
                    description: >-
                      Annotations for this Service alone, such as a cloud's settings for its load
                      balancer.
                    type: object
                  labels:
                    additionalProperties:
                      type: string
                    description: Labels for this Service alone.
                    type: object
                  trafficDistribution:
                    description: As in a Service, such as PreferClose. It needs Kubernetes 1.31 or later.
                    type: string
                  type:
                    description: ClusterIP, NodePort or LoadBalancer. ClusterIP if unset.
                    enum:
                    - ClusterIP
                    - NodePort
                    - LoadBalancer
                    type: string
                type: object
              maxVoters:
                default: 5
                description: "The most members that vote, from 1 to 9. An even number above 2 acts as one fewer. The other members are idle: they serve the app and stand by."
                format: int32
                type: integer
                x-kubernetes-validations:
                - message: maxVoters must be from 1 to 9
                  rule: self >= 1 && self <= 9
              networkPolicy:
                default: {}
                description: A NetworkPolicy for the group's pods.
                properties:
                  clients:
                    description: >-
                      Who may reach the template's ports and the metrics port, as in a
                      NetworkPolicy's from. Everyone if empty.
                    items:
                      properties:
                        ipBlock:
                          properties:
                            cidr:
                              type: string
                            except:
                              items:
                                type: string
                              type: array
                          required:
                          - cidr
                          type: object
                        namespaceSelector:
                          properties:
                            matchExpressions:
                              items:
                                properties:
                                  key:
                                    type: string
                                  operator:
                                    type: string
                                  values:
                                    items:
                                      type: string
                                    type: array
                                required:
                                - key
                                - operator
                                type: object
                              type: array
                            matchLabels:
                              additionalProperties:
                                type: string
                              type: object
                          type: object
                        podSelector:
                          properties:
                            matchExpressions:
                              items:
                                properties:
                                  key:
                                    type: string
                                  operator:
                                    type: string
                                  values:
                                    items:
                                      type: string
                                    type: array
                                required:
                                - key
                                - operator
                                type: object
                              type: array
                            matchLabels:
                              additionalProperties:
                                type: string
                              type: object
                          type: object
                      type: object
                    type: array
                  egress:
                    default: false
                    description: >-
                      Also let the pods reach each other, the operator and DNS, as they must under a
                      default-deny egress policy. They can then reach nothing else, unless another
                      policy allows it.
                    type: boolean
                  enabled:
                    default: false
                    description: >-
                      Admit only the members and the operator to port 7071, and only clients to the
                      template's ports and the metrics port.
                    type: boolean
                type: object
              policy:
                default: {}
                description: Who votes, who leads, and when a silent member is given up.
                properties:
                  leader:
                    description: The member that leads whenever it is fit to, whatever the policy prefers.
                    type: string
                  leaderZone:
                    description: "For LeaderInZone: a value of the nodes' topology.kubernetes.io/zone label."
                    type: string
                  moveVoteAfter:
                    default: 2s
                    description: How long a voter may be silent before an idle member gets its vote.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 30s, 1h30m or 90d
                      rule: self.matches('^([0-9]{1,9}(ms|s|m|h|d))+$')
                  name:
                    default: SpreadOverZones
                    description: >-
                      SpreadOverZones keeps as few voters as possible in any one zone. LeaderInZone
                      does too, and has a member in leaderZone lead whenever there is one.
                    enum:
                    - SpreadOverZones
                    - LeaderInZone
                    type: string
                  rebalanceAfter:
                    default: 5m
                    description: >-
                      How long a better spread over nodes or zones must have been possible before a
                      member is moved. A group waits up to twice as long, so that groups do not all move
                      at once. Each attempt that gains nothing doubles it. 0s never moves a member for
                      this.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 30s, 1h30m or 90d
                      rule: self.matches('^([0-9]{1,9}(ms|s|m|h|d))+$')
                  replaceAfter:
                    default: 5m
                    description: How long a member may be silent before a new one takes its place.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 30s, 1h30m or 90d
                      rule: self.matches('^([0-9]{1,9}(ms|s|m|h|d))+$')
                  waitForNode:
                    default: 5m
                    description: >-
                      How long a pod may wait for a node, such as one that an autoscaler adds. After
                      that the group is Stalled, and a rollout goes on without its spare member.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 30s, 1h30m or 90d
                      rule: self.matches('^([0-9]{1,9}(ms|s|m|h|d))+$')
                type: object
                x-kubernetes-validations:
                - message: "set leaderZone together with name: LeaderInZone"
                  rule: has(self.leaderZone) == (has(self.name) && self.name == 'LeaderInZone')
              replace:
                description: >-
                  Members to replace with new ones, by name. Each keeps its vote until a new
                  member holds the state and its app is ready; removing the name before then calls the
                  change off. Names are never reused, so one may stay here.
                items:
                  type: string
                type: array
              replaceNow:
                description: >-
                  Like replace, but the new members get the votes as soon as they have joined,
                  and fetch the state while they vote. The old ones stay until nobody needs them.
                items:
                  type: string
                type: array
              replicas:
                default: 3
                description: >-
                  How many members the group has, from 0 to 64. 0 stops every pod and keeps every
                  volume.
                format: int32
                maximum: 64
                minimum: 0
                type: integer
                x-kubernetes-validations:
                - message: replicas must be from 0 to 64
                  rule: self >= 0 && self <= 64
              restoreFrom:
                description: >-
                  A backup or an archive that a new group starts from, instead of starting empty.
                  It means nothing to a group that has already started, so it may stay here.
                properties:
                  acceptEarlierEnd:
                    description: >-
                      Restore all of an archive or a backup that ends before untilPosition or
                      untilTime. Otherwise it is refused.
                    type: boolean
                  addressing:
                    description: "For S3: Path puts the bucket's name after the endpoint's host, and VirtualHosted before it. Path if unset."
                    enum:
                    - Path
                    - VirtualHosted
                    type: string
                  credentialsSecret:
                    description: >-
                      A Secret in this namespace. For S3 it has AWS_ACCESS_KEY_ID and
                      AWS_SECRET_ACCESS_KEY, for GCS GOOGLE_APPLICATION_CREDENTIALS, and for Azure
                      AZURE_STORAGE_ACCOUNT with AZURE_STORAGE_KEY or AZURE_STORAGE_SAS_TOKEN. It may also have
                      AWS_SESSION_TOKEN, and in ca.crt an authority to trust.
                    type: string
                  endpoint:
                    description: "The service's URL, such as https://s3.example.com. If unset, that of Amazon, Google or Microsoft. Azure with workloadIdentity needs it: https://ACCOUNT.blob.core.windows.net."
                    maxLength: 1024
                    type: string
                    x-kubernetes-validations:
                    - message: endpoint must begin with https:// or http://
                      rule: self.matches('^https?://')
                  region:
                    default: us-east-1
                    description: "For S3: the bucket's region."
                    type: string
                  untilPosition:
                    description: Leave out the commands after this position.
                    format: int64
                    minimum: 0
                    type: integer
                  untilTime:
                    description: Leave out the commands after this time, such as 2026-01-31T09:00:00Z.
                    format: date-time
                    type: string
                  url:
                    description: >-
                      One backup, a group's folder, or one timeline of its archive, at an s3://,
                      gs:// or az:// URL. A folder means its archive, or else its newest scheduled backup,
                      or with untilTime the first one that began after that time. If the folder holds
                      more than one history, the status lists those to choose from.
                    maxLength: 1024
                    type: string
                    x-kubernetes-validations:
                    - message: >-
                        url must be of the form s3://BUCKET/PATH, gs://BUCKET/PATH or
                        az://CONTAINER/PATH
                      rule: self.matches('^(s3|gs|az)://[^/]')
                  workloadIdentity:
                    description: >-
                      The sidecars use the cloud identity of their pods' ServiceAccount. Set this or
                      credentialsSecret.
                    type: boolean
                required:
                - url
                type: object
                x-kubernetes-validations:
                - message: "set either credentialsSecret or workloadIdentity: true"
                  rule: >-
                    has(self.credentialsSecret) != (has(self.workloadIdentity) &&
                    self.workloadIdentity)
                - message: addressing is only for s3://
                  rule: "!has(self.addressing) || self.url.startsWith('s3://')"
              rollout:
                default:
                  followOperator: false
                  minReadySeconds: 0
                  paused: false
                  requireSpare: false
                description: >-
                  How cautiously members are restarted after a change of the template or the
                  sidecar.
                properties:
                  canary:
                    description: >-
                      The rollout pauses once this many members are updated. Raise or remove it to go
                      on.
                    format: int32
                    type: integer
                    x-kubernetes-validations:
                    - message: canary must not be negative
                      rule: self >= 0
                  followOperator:
                    default: false
                    description: >-
                      While sidecar.image is unset, take the operator's image whenever that changes.
                      The operator upgrades only a few groups at a time.
                    type: boolean
                  minReadySeconds:
                    default: 0
                    description: How long each updated member must have been ready before the next one restarts.
                    format: int32
                    type: integer
                    x-kubernetes-validations:
                    - message: minReadySeconds must not be negative
                      rule: self >= 0
                  paused:
                    default: false
                    description: >-
                      No further member is restarted. A pod that is created for any other reason gets
                      the new template.
                    type: boolean
                  requireSpare:
                    default: false
                    description: >-
                      Never restart a voter without a spare member to hold its vote, however long the
                      cluster has no room.
                    type: boolean
                type: object
              service:
                description: The Service NAME, over every ready member.
                properties:
                  annotations:
                    additionalProperties:
                      type: string
                    description: >-
                      Annotations for this Service alone, such as a cloud's settings for its load
                      balancer.
                    type: object
                  labels:
                    additionalProperties:
                      type: string
                    description: Labels for this Service alone.
                    type: object
                  trafficDistribution:
                    description: As in a Service, such as PreferClose. It needs Kubernetes 1.31 or later.
                    type: string
                  type:
                    description: ClusterIP, NodePort or LoadBalancer. ClusterIP if unset.
                    enum:
                    - ClusterIP
                    - NodePort
                    - LoadBalancer
                    type: string
                type: object
              sidecar:
                default: {}
                description: The sidecar's settings. A change restarts the members one at a time.
                properties:
                  appTimeout:
                    description: >-
                      How long the app may stop reporting, or applying the log, before its member
                      turns unready. From 3s to 1d; 10s if unset. 0s turns off every check of the app. A
                      sidecar of release 0.1.0 does not start with this set.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 30s, 1h30m or 90d
                      rule: self.matches('^([0-9]{1,9}(ms|s|m|h|d))+$')
                  callerMemory:
                    description: >-
                      The most memory that callers may make the sidecar hold. The sidecar itself
                      needs up to 96Mi more. From 64Mi to 64Gi; 160Mi if unset. A sidecar of release 0.1.0
                      does not start with this set.
                    x-kubernetes-preserve-unknown-fields: true
                  electionTimeout:
                    description: >-
                      How long a leader may be silent before the others elect a new one. From 100ms
                      to 10m; 750ms if unset.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 30s, 1h30m or 90d
                      rule: self.matches('^([0-9]{1,9}(ms|s|m|h|d))+$')
                  image:
                    description: >-
                      If unset, the image that the group last ran, which at first is the operator's.
                      Upgrading the operator changes it only with rollout.followOperator.
                    type: string
                  logFormat:
                    description: "How the sidecar logs: text or json. text if unset."
                    enum:
                    - text
                    - json
                    type: string
                  logLevel:
                    description: What the sidecar logs, in the syntax of RUST_LOG. info if unset.
                    type: string
                  logLimit:
                    description: >-
                      The app is asked for a snapshot once the log passes this size, or the last
                      snapshot's if that is larger. From 64Ki to 1Ti; 64Mi if unset.
                    x-kubernetes-preserve-unknown-fields: true
                  requestTimeout:
                    description: >-
                      How long a call waits for a quorum before it fails. From 1ms to 1d; 30s if
                      unset.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 30s, 1h30m or 90d
                      rule: self.matches('^([0-9]{1,9}(ms|s|m|h|d))+$')
                  resources:
                    description: If unset, requests of 50m CPU and 64Mi memory, and no limits.
                    properties:
                      claims:
                        items:
                          properties:
                            name:
                              type: string
                            request:
                              type: string
                          required:
                          - name
                          type: object
                        type: array
                      limits:
                        additionalProperties:
                          x-kubernetes-preserve-unknown-fields: true
                        type: object
                      requests:
                        additionalProperties:
                          x-kubernetes-preserve-unknown-fields: true
                        type: object
                    type: object
                  transferRate:
                    description: >-
                      The most that a member fetches of a snapshot in a second. From 64Ki to 1Ti;
                      256Mi if unset.
                    x-kubernetes-preserve-unknown-fields: true
                type: object
              sqlite:
                description: >-
                  Replicates the SQLite databases of an app that is not changed; {} takes the
                  defaults. It cannot be added to an existing group, or removed. A change within it
                  restarts the members one at a time.
                properties:
                  directory:
                    description: >-
                      The folder, in each of your containers, whose databases are replicated. It is
                      read-only, so it can hold nothing else. /var/lib/sqlite if unset.
                    maxLength: 90
                    type: string
                    x-kubernetes-validations:
                    - message: >-
                        directory must be an absolute path such as /data/db, of letters, digits and -_.
                        with no . or .. in it
                      rule: self.matches('^(/[.]?[-_a-zA-Z0-9][-_.a-zA-Z0-9]*)+/?$')
                  localReads:
                    description: >-
                      Read from the member's own copy, which may be stale, instead of asking the
                      leader first. Writes stay serializable. false if unset.
                    type: boolean
                  lockTimeout:
                    description: >-
                      How long a write transaction may be silent while others wait, before it loses
                      the lock. From 1s to 1d; 30s if unset.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 30s, 1h30m or 90d
                      rule: self.matches('^([0-9]{1,9}(ms|s|m|h|d))+$')
                  oldVersionsSize:
                    description: >-
                      How much of a member's volume may hold old pages for read transactions. Beyond
                      that, the oldest fail. From 1Mi to 1Ti; 1Gi if unset.
                    x-kubernetes-preserve-unknown-fields: true
                  resources:
                    description: >-
                      For the container frappe-sqlite. If unset, requests of 50m CPU and 64Mi memory,
                      and no limits.
                    properties:
                      claims:
                        items:
                          properties:
                            name:
                              type: string
                            request:
                              type: string
                          required:
                          - name
                          type: object
                        type: array
                      limits:
                        additionalProperties:
                          x-kubernetes-preserve-unknown-fields: true
                        type: object
                      requests:
                        additionalProperties:
                          x-kubernetes-preserve-unknown-fields: true
                        type: object
                    type: object
                type: object
              storage:
                default: {}
                description: >-
                  Each member's volume. A larger size expands the volumes if their class allows
                  it. Any other change of size or class replaces the members.
                properties:
                  size:
                    default: 1Gi
                    description: Room for the log, two snapshots and the app's own files. At least 16Mi.
                    x-kubernetes-preserve-unknown-fields: true
                  storageClassName:
                    description: The cluster's default class if unset.
                    type: string
                  whenDeleted:
                    default: Retain
                    description: >-
                      Retain keeps the volumes when this resource is deleted, and creating it again
                      adopts them. Delete deletes them with it.
                    enum:
                    - Retain
                    - Delete
                    type: string
                type: object
              template:
                description: >-
                  The app's pod. The operator adds the sidecar, the member's volume and the
                  FRAPPE_* variables. A change restarts the members one at a time.
                properties:
                  metadata:
                    properties:
                      annotations:
                        additionalProperties:
                          type: string
                        type: object
                      creationTimestamp:
                        format: date-time
                        type: string
                      deletionGracePeriodSeconds:
                        format: int64
                        type: integer
                      deletionTimestamp:
                        format: date-time
                        type: string
                      finalizers:
                        items:
                          type: string
                        type: array
                      generateName:
                        type: string
                      generation:
                        format: int64
                        type: integer
                      labels:
                        additionalProperties:
                          type: string
                        type: object
                      managedFields:
                        items:
                          properties:
                            apiVersion:
                              type: string
                            fieldsType:
                              type: string
                            fieldsV1:
                              type: object
                            manager:
                              type: string
                            operation:
                              type: string
                            subresource:
                              type: string
                            time:
                              format: date-time
                              type: string
                          type: object
                        type: array
                      name:
                        type: string
                      namespace:
                        type: string
                      ownerReferences:
                        items:
                          properties:
                            apiVersion:
                              type: string
                            blockOwnerDeletion:
                              type: boolean
                            controller:
                              type: boolean
                            kind:
                              type: string
                            name:
                              type: string
                            uid:
                              type: string
                          required:
                          - apiVersion
                          - kind
                          - name
                          - uid
                          type: object
                        type: array
                      resourceVersion:
                        type: string
                      selfLink:
                        type: string
                      uid:
                        type: string
                    type: object
                  spec:
                    properties:
                      activeDeadlineSeconds:
                        format: int64
                        type: integer
                      affinity:
                        properties:
                          nodeAffinity:
                            properties:
                              preferredDuringSchedulingIgnoredDuringExecution:
                                items:
                                  properties:
                                    preference:
                                      properties:
                                        matchExpressions:
                                          items:
                                            properties:
                                              key:
                                                type: string
                                              operator:
                                                type: string
                                              values:
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchFields:
                                          items:
                                            properties:
                                              key:
                                                type: string
                                              operator:
                                                type: string
                                              values:
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                      type: object
                                    weight:
                                      format: int32
                                      type: integer
                                  required:
                                  - preference
                                  - weight
                                  type: object
                                type: array
                              requiredDuringSchedulingIgnoredDuringExecution:
                                properties:
                                  nodeSelectorTerms:
                                    items:
                                      properties:
                                        matchExpressions:
                                          items:
                                            properties:
                                              key:
                                                type: string
                                              operator:
                                                type: string
                                              values:
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchFields:
                                          items:
                                            properties:
                                              key:
                                                type: string
                                              operator:
                                                type: string
                                              values:
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                      type: object
                                    type: array
                                required:
                                - nodeSelectorTerms
                                type: object
                            type: object
                          podAffinity:
                            properties:
                              preferredDuringSchedulingIgnoredDuringExecution:
                                items:
                                  properties:
                                    podAffinityTerm:
                                      properties:
                                        labelSelector:
                                          properties:
                                            matchExpressions:
                                              items:
                                                properties:
                                                  key:
                                                    type: string
                                                  operator:
                                                    type: string
                                                  values:
                                                    items:
                                                      type: string
                                                    type: array
                                                required:
                                                - key
                                                - operator
                                                type: object
                                              type: array
                                            matchLabels:
                                              additionalProperties:
                                                type: string
                                              type: object
                                          type: object
                                        matchLabelKeys:
                                          items:
                                            type: string
                                          type: array
                                        mismatchLabelKeys:
                                          items:
                                            type: string
                                          type: array
                                        namespaceSelector:
                                          properties:
                                            matchExpressions:
                                              items:
                                                properties:
                                                  key:
                                                    type: string
                                                  operator:
                                                    type: string
                                                  values:
                                                    items:
                                                      type: string
                                                    type: array
                                                required:
                                                - key
                                                - operator
                                                type: object
                                              type: array
                                            matchLabels:
                                              additionalProperties:
                                                type: string
                                              type: object
                                          type: object
                                        namespaces:
                                          items:
                                            type: string
                                          type: array
                                        topologyKey:
                                          type: string
                                      required:
                                      - topologyKey
                                      type: object
                                    weight:
                                      format: int32
                                      type: integer
                                  required:
                                  - podAffinityTerm
                                  - weight
                                  type: object
                                type: array
                              requiredDuringSchedulingIgnoredDuringExecution:
                                items:
                                  properties:
                                    labelSelector:
                                      properties:
                                        matchExpressions:
                                          items:
                                            properties:
                                              key:
                                                type: string
                                              operator:
                                                type: string
                                              values:
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          type: object
                                      type: object
                                    matchLabelKeys:
                                      items:
                                        type: string
                                      type: array
                                    mismatchLabelKeys:
                                      items:
                                        type: string
                                      type: array
                                    namespaceSelector:
                                      properties:
                                        matchExpressions:
                                          items:
                                            properties:
                                              key:
                                                type: string
                                              operator:
                                                type: string
                                              values:
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          type: object
                                      type: object
                                    namespaces:
                                      items:
                                        type: string
                                      type: array
                                    topologyKey:
                                      type: string
                                  required:
                                  - topologyKey
                                  type: object
                                type: array
                            type: object
                          podAntiAffinity:
                            properties:
                              preferredDuringSchedulingIgnoredDuringExecution:
                                items:
                                  properties:
                                    podAffinityTerm:
                                      properties:
                                        labelSelector:
                                          properties:
                                            matchExpressions:
                                              items:
                                                properties:
                                                  key:
                                                    type: string
                                                  operator:
                                                    type: string
                                                  values:
                                                    items:
                                                      type: string
                                                    type: array
                                                required:
                                                - key
                                                - operator
                                                type: object
                                              type: array
                                            matchLabels:
                                              additionalProperties:
                                                type: string
                                              type: object
                                          type: object
                                        matchLabelKeys:
                                          items:
                                            type: string
                                          type: array
                                        mismatchLabelKeys:
                                          items:
                                            type: string
                                          type: array
                                        namespaceSelector:
                                          properties:
                                            matchExpressions:
                                              items:
                                                properties:
                                                  key:
                                                    type: string
                                                  operator:
                                                    type: string
                                                  values:
                                                    items:
                                                      type: string
                                                    type: array
                                                required:
                                                - key
                                                - operator
                                                type: object
                                              type: array
                                            matchLabels:
                                              additionalProperties:
                                                type: string
                                              type: object
                                          type: object
                                        namespaces:
                                          items:
                                            type: string
                                          type: array
                                        topologyKey:
                                          type: string
                                      required:
                                      - topologyKey
                                      type: object
                                    weight:
                                      format: int32
                                      type: integer
                                  required:
                                  - podAffinityTerm
                                  - weight
                                  type: object
                                type: array
                              requiredDuringSchedulingIgnoredDuringExecution:
                                items:
                                  properties:
                                    labelSelector:
                                      properties:
                                        matchExpressions:
                                          items:
                                            properties:
                                              key:
                                                type: string
                                              operator:
                                                type: string
                                              values:
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          type: object
                                      type: object
                                    matchLabelKeys:
                                      items:
                                        type: string
                                      type: array
                                    mismatchLabelKeys:
                                      items:
                                        type: string
                                      type: array
                                    namespaceSelector:
                                      properties:
                                        matchExpressions:
                                          items:
                                            properties:
                                              key:
                                                type: string
                                              operator:
                                                type: string
                                              values:
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          type: object
                                      type: object
                                    namespaces:
                                      items:
                                        type: string
                                      type: array
                                    topologyKey:
                                      type: string
                                  required:
                                  - topologyKey
                                  type: object
                                type: array
                            type: object
                        type: object
                      automountServiceAccountToken:
                        type: boolean
                      containers:
                        items:
                          properties:
                            args:
                              items:
                                type: string
                              type: array
                            command:
                              items:
                                type: string
                              type: array
                            env:
                              items:
                                properties:
                                  name:
                                    type: string
                                  value:
                                    type: string
                                  valueFrom:
                                    properties:
                                      configMapKeyRef:
                                        properties:
                                          key:
                                            type: string
                                          name:
                                            type: string
                                          optional:
                                            type: boolean
                                        required:
                                        - key
                                        - name
                                        type: object
                                      fieldRef:
                                        properties:
                                          apiVersion:
                                            type: string
                                          fieldPath:
                                            type: string
                                        required:
                                        - fieldPath
                                        type: object
                                      fileKeyRef:
                                        properties:
                                          key:
                                            type: string
                                          optional:
                                            type: boolean
                                          path:
                                            type: string
                                          volumeName:
                                            type: string
                                        required:
                                        - key
                                        - path
                                        - volumeName
                                        type: object
                                      resourceFieldRef:
                                        properties:
                                          containerName:
                                            type: string
                                          divisor:
                                            x-kubernetes-preserve-unknown-fields: true
                                          resource:
                                            type: string
                                        required:
                                        - resource
                                        type: object
                                      secretKeyRef:
                                        properties:
                                          key:
                                            type: string
                                          name:
                                            type: string
                                          optional:
                                            type: boolean
                                        required:
                                        - key
                                        - name
                                        type: object
                                    type: object
                                required:
                                - name
                                type: object
                              type: array
                            envFrom:
                              items:
                                properties:
                                  configMapRef:
                                    properties:
                                      name:
                                        type: string
                                      optional:
                                        type: boolean
                                    required:
                                    - name
                                    type: object
                                  prefix:
                                    type: string
                                  secretRef:
                                    properties:
                                      name:
                                        type: string
                                      optional:
                                        type: boolean
                                    required:
                                    - name
                                    type: object
                                type: object
                              type: array
                            image:
                              type: string
                            imagePullPolicy:
                              type: string
                            lifecycle:
                              properties:
                                postStart:
                                  properties:
                                    exec:
                                      properties:
                                        command:
                                          items:
                                            type: string
                                          type: array
                                      type: object
                                    httpGet:
                                      properties:
                                        host:
                                          type: string
                                        httpHeaders:
                                          items:
                                            properties:
                                              name:
                                                type: string
                                              value:
                                                type: string
                                            required:
                                            - name
                                            - value
                                            type: object
                                          type: array
                                        path:
                                          type: string
                                        port:
                                          x-kubernetes-int-or-string: true
                                        scheme:
                                          type: string
                                      required:
                                      - port
                                      type: object
                                    sleep:
                                      properties:
                                        seconds:
                                          format: int64
                                          type: integer
                                      required:
                                      - seconds
                                      type: object
                                    tcpSocket:
                                      properties:
                                        host:
                                          type: string
                                        port:
                                          x-kubernetes-int-or-string: true
                                      required:
                                      - port
                                      type: object
                                  type: object
                                preStop:
                                  properties:
                                    exec:
                                      properties:
                                        command:
                                          items:
                                            type: string
                                          type: array
                                      type: object
                                    httpGet:
                                      properties:
                                        host:
                                          type: string
                                        httpHeaders:
                                          items:
                                            properties:
                                              name:
                                                type: string
                                              value:
                                                type: string
                                            required:
                                            - name
                                            - value
                                            type: object
                                          type: array
                                        path:
                                          type: string
                                        port:
                                          x-kubernetes-int-or-string: true
                                        scheme:
                                          type: string
                                      required:
                                      - port
                                      type: object
                                    sleep:
                                      properties:
                                        seconds:
                                          format: int64
                                          type: integer
                                      required:
                                      - seconds
                                      type: object
                                    tcpSocket:
                                      properties:
                                        host:
                                          type: string
                                        port:
                                          x-kubernetes-int-or-string: true
                                      required:
                                      - port
                                      type: object
                                  type: object
                                stopSignal:
                                  type: string
                              type: object
                            livenessProbe:
                              properties:
                                exec:
                                  properties:
                                    command:
                                      items:
                                        type: string
                                      type: array
                                  type: object
                                failureThreshold:
                                  format: int32
                                  type: integer
                                grpc:
                                  properties:
                                    port:
                                      format: int32
                                      type: integer
                                    service:
                                      type: string
                                  required:
                                  - port
                                  type: object
                                httpGet:
                                  properties:
                                    host:
                                      type: string
                                    httpHeaders:
                                      items:
                                        properties:
                                          name:
                                            type: string
                                          value:
                                            type: string
                                        required:
                                        - name
                                        - value
                                        type: object
                                      type: array
                                    path:
                                      type: string
                                    port:
                                      x-kubernetes-int-or-string: true
                                    scheme:
                                      type: string
                                  required:
                                  - port
                                  type: object
                                initialDelaySeconds:
                                  format: int32
                                  type: integer
                                periodSeconds:
                                  format: int32
                                  type: integer
                                successThreshold:
                                  format: int32
                                  type: integer
                                tcpSocket:
                                  properties:
                                    host:
                                      type: string
                                    port:
                                      x-kubernetes-int-or-string: true
                                  required:
                                  - port
                                  type: object
                                terminationGracePeriodSeconds:
                                  format: int64
                                  type: integer
                                timeoutSeconds:
                                  format: int32
                                  type: integer
                              type: object
                            name:
                              type: string
                              x-kubernetes-validations:
                              - message: the name frappe is the sidecar's; choose another
                                rule: self != 'frappe'
                            ports:
                              items:
                                properties:
                                  containerPort:
                                    format: int32
                                    type: integer
                                    x-kubernetes-validations:
                                    - message: ports 7070 to 7072 are the sidecar's; choose another
                                      rule: self < 7070 || self > 7072
                                  hostIP:
                                    type: string
                                  hostPort:
                                    format: int32
                                    type: integer
                                  name:
                                    type: string
                                  protocol:
                                    type: string
                                required:
                                - containerPort
                                type: object
                              maxItems: 256
                              type: array
                            readinessProbe:
                              properties:
                                exec:
                                  properties:
                                    command:
                                      items:
                                        type: string
                                      type: array
                                  type: object
                                failureThreshold:
                                  format: int32
                                  type: integer
                                grpc:
                                  properties:
                                    port:
                                      format: int32
                                      type: integer
                                    service:
                                      type: string
                                  required:
                                  - port
                                  type: object
                                httpGet:
                                  properties:
                                    host:
                                      type: string
                                    httpHeaders:
                                      items:
                                        properties:
                                          name:
                                            type: string
                                          value:
                                            type: string
                                        required:
                                        - name
                                        - value
                                        type: object
                                      type: array
                                    path:
                                      type: string
                                    port:
                                      x-kubernetes-int-or-string: true
                                    scheme:
                                      type: string
                                  required:
                                  - port
                                  type: object
                                initialDelaySeconds:
                                  format: int32
                                  type: integer
                                periodSeconds:
                                  format: int32
                                  type: integer
                                successThreshold:
                                  format: int32
                                  type: integer
                                tcpSocket:
                                  properties:
                                    host:
                                      type: string
                                    port:
                                      x-kubernetes-int-or-string: true
                                  required:
                                  - port
                                  type: object
                                terminationGracePeriodSeconds:
                                  format: int64
                                  type: integer
                                timeoutSeconds:
                                  format: int32
                                  type: integer
                              type: object
                            resizePolicy:
                              items:
                                properties:
                                  resourceName:
                                    type: string
                                  restartPolicy:
                                    type: string
                                required:
                                - resourceName
                                - restartPolicy
                                type: object
                              type: array
                            resources:
                              properties:
                                claims:
                                  items:
                                    properties:
                                      name:
                                        type: string
                                      request:
                                        type: string
                                    required:
                                    - name
                                    type: object
                                  type: array
                                limits:
                                  additionalProperties:
                                    x-kubernetes-preserve-unknown-fields: true
                                  type: object
                                requests:
                                  additionalProperties:
                                    x-kubernetes-preserve-unknown-fields: true
                                  type: object
                              type: object
                            restartPolicy:
                              type: string
                            restartPolicyRules:
                              items:
                                properties:
                                  action:
                                    type: string
                                  exitCodes:
                                    properties:
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          format: int32
                                          type: integer
                                        type: array
                                    required:
                                    - operator
                                    type: object
                                required:
                                - action
                                type: object
                              type: array
                            securityContext:
                              properties:
                                allowPrivilegeEscalation:
                                  type: boolean
                                appArmorProfile:
                                  properties:
                                    localhostProfile:
                                      type: string
                                    type:
                                      type: string
                                  required:
                                  - type
                                  type: object
                                capabilities:
                                  properties:
                                    add:
                                      items:
                                        type: string
                                      type: array
                                    drop:
                                      items:
                                        type: string
                                      type: array
                                  type: object
                                privileged:
                                  type: boolean
                                procMount:
                                  type: string
                                readOnlyRootFilesystem:
                                  type: boolean
                                runAsGroup:
                                  format: int64
                                  type: integer
                                runAsNonRoot:
                                  type: boolean
                                runAsUser:
                                  format: int64
                                  type: integer
                                seLinuxOptions:
                                  properties:
                                    level:
                                      type: string
                                    role:
                                      type: string
                                    type:
                                      type: string
                                    user:
                                      type: string
                                  type: object
                                seccompProfile:
                                  properties:
                                    localhostProfile:
                                      type: string
                                    type:
                                      type: string
                                  required:
                                  - type
                                  type: object
                                windowsOptions:
                                  properties:
                                    gmsaCredentialSpec:
                                      type: string
                                    gmsaCredentialSpecName:
                                      type: string
                                    hostProcess:
                                      type: boolean
                                    runAsUserName:
                                      type: string
                                  type: object
                              type: object
                            startupProbe:
                              properties:
                                exec:
                                  properties:
                                    command:
                                      items:
                                        type: string
                                      type: array
                                  type: object
                                failureThreshold:
                                  format: int32
                                  type: integer
                                grpc:
                                  properties:
                                    port:
                                      format: int32
                                      type: integer
                                    service:
                                      type: string
                                  required:
                                  - port
                                  type: object
                                httpGet:
                                  properties:
                                    host:
                                      type: string
                                    httpHeaders:
                                      items:
                                        properties:
                                          name:
                                            type: string
                                          value:
                                            type: string
                                        required:
                                        - name
                                        - value
                                        type: object
                                      type: array
                                    path:
                                      type: string
                                    port:
                                      x-kubernetes-int-or-string: true
                                    scheme:
                                      type: string
                                  required:
                                  - port
                                  type: object
                                initialDelaySeconds:
                                  format: int32
                                  type: integer
                                periodSeconds:
                                  format: int32
                                  type: integer
                                successThreshold:
                                  format: int32
                                  type: integer
                                tcpSocket:
                                  properties:
                                    host:
                                      type: string
                                    port:
                                      x-kubernetes-int-or-string: true
                                  required:
                                  - port
                                  type: object
                                terminationGracePeriodSeconds:
                                  format: int64
                                  type: integer
                                timeoutSeconds:
                                  format: int32
                                  type: integer
                              type: object
                            stdin:
                              type: boolean
                            stdinOnce:
                              type: boolean
                            terminationMessagePath:
                              type: string
                            terminationMessagePolicy:
                              type: string
                            tty:
                              type: boolean
                            volumeDevices:
                              items:
                                properties:
                                  devicePath:
                                    type: string
                                  name:
                                    type: string
                                required:
                                - devicePath
                                - name
                                type: object
                              type: array
                            volumeMounts:
                              items:
                                properties:
                                  mountPath:
                                    type: string
                                  mountPropagation:
                                    type: string
                                  name:
                                    type: string
                                  readOnly:
                                    type: boolean
                                  recursiveReadOnly:
                                    type: string
                                  subPath:
                                    type: string
                                  subPathExpr:
                                    type: string
                                required:
                                - mountPath
                                - name
                                type: object
                              type: array
                            workingDir:
                              type: string
                          required:
                          - name
                          type: object
                        maxItems: 64
                        type: array
                        x-kubernetes-validations:
                        - message: the template needs a container for the app
                          rule: size(self) > 0
                      dnsConfig:
                        properties:
                          nameservers:
                            items:
                              type: string
                            type: array
                          options:
                            items:
                              properties:
                                name:
                                  type: string
                                value:
                                  type: string
                              type: object
                            type: array
                          searches:
                            items:
                              type: string
                            type: array
                        type: object
                      dnsPolicy:
                        type: string
                      enableServiceLinks:
                        type: boolean
                      ephemeralContainers:
                        items:
                          properties:
                            args:
                              items:
                                type: string
                              type: array
                            command:
                              items:
                                type: string
                              type: array
                            env:
                              items:
                                properties:
                                  name:
                                    type: string
                                  value:
                                    type: string
                                  valueFrom:
                                    properties:
                                      configMapKeyRef:
                                        properties:
                                          key:
                                            type: string
                                          name:
                                            type: string
                                          optional:
                                            type: boolean
                                        required:
                                        - key
                                        - name
                                        type: object
                                      fieldRef:
                                        properties:
                                          apiVersion:
                                            type: string
                                          fieldPath:
                                            type: string
                                        required:
                                        - fieldPath
                                        type: object
                                      fileKeyRef:
                                        properties:
                                          key:
                                            type: string
                                          optional:
                                            type: boolean
                                          path:
                                            type: string
                                          volumeName:
                                            type: string
                                        required:
                                        - key
                                        - path
                                        - volumeName
                                        type: object
                                      resourceFieldRef:
                                        properties:
                                          containerName:
                                            type: string
                                          divisor:
                                            x-kubernetes-preserve-unknown-fields: true
                                          resource:
                                            type: string
                                        required:
                                        - resource
                                        type: object
                                      secretKeyRef:
                                        properties:
                                          key:
                                            type: string
                                          name:
                                            type: string
                                          optional:
                                            type: boolean
                                        required:
                                        - key
                                        - name
                                        type: object
                                    type: object
                                required:
                                - name
                                type: object
                              type: array
                            envFrom:
                              items:
                                properties:
                                  configMapRef:
                                    properties:
                                      name:
                                        type: string
                                      optional:
                                        type: boolean
                                    required:
                                    - name
                                    type: object
                                  prefix:
                                    type: string
                                  secretRef:
                                    properties:
                                      name:
                                        type: string
                                      optional:
                                        type: boolean
                                    required:
                                    - name
                                    type: object
                                type: object
                              type: array
                            image:
                              type: string
                            imagePullPolicy:
                              type: string
                            lifecycle:
                              properties:
                                postStart:
                                  properties:
                                    exec:
                                      properties:
                                        command:
                                          items:
                                            type: string
                                          type: array
                                      type: object
                                    httpGet:
                                      properties:
                                        host:
                                          type: string
                                        httpHeaders:
                                          items:
                                            properties:
                                              name:
                                                type: string
                                              value:
                                                type: string
                                            required:
                                            - name
                                            - value
                                            type: object
                                          type: array
                                        path:
                                          type: string
                                        port:
                                          x-kubernetes-int-or-string: true
                                        scheme:
                                          type: string
                                      required:
                                      - port
                                      type: object
                                    sleep:
                                      properties:
                                        seconds:
                                          format: int64
                                          type: integer
                                      required:
                                      - seconds
                                      type: object
                                    tcpSocket:
                                      properties:
                                        host:
                                          type: string
                                        port:
                                          x-kubernetes-int-or-string: true
                                      required:
                                      - port
                                      type: object
                                  type: object
                                preStop:
                                  properties:
                                    exec:
                                      properties:
                                        command:
                                          items:
                                            type: string
                                          type: array
                                      type: object
                                    httpGet:
                                      properties:
                                        host:
                                          type: string
                                        httpHeaders:
                                          items:
                                            properties:
                                              name:
                                                type: string
                                              value:
                                                type: string
                                            required:
                                            - name
                                            - value
                                            type: object
                                          type: array
                                        path:
                                          type: string
                                        port:
                                          x-kubernetes-int-or-string: true
                                        scheme:
                                          type: string
                                      required:
                                      - port
                                      type: object
                                    sleep:
                                      properties:
                                        seconds:
                                          format: int64
                                          type: integer
                                      required:
                                      - seconds
                                      type: object
                                    tcpSocket:
                                      properties:
                                        host:
                                          type: string
                                        port:
                                          x-kubernetes-int-or-string: true
                                      required:
                                      - port
                                      type: object
                                  type: object
                                stopSignal:
                                  type: string
                              type: object
                            livenessProbe:
                              properties:
                                exec:
                                  properties:
                                    command:
                                      items:
                                        type: string
                                      type: array
                                  type: object
                                failureThreshold:
                                  format: int32
                                  type: integer
                                grpc:
                                  properties:
                                    port:
                                      format: int32
                                      type: integer
                                    service:
                                      type: string
                                  required:
                                  - port
                                  type: object
                                httpGet:
                                  properties:
                                    host:
                                      type: string
                                    httpHeaders:
                                      items:
                                        properties:
                                          name:
                                            type: string
                                          value:
                                            type: string
                                        required:
                                        - name
                                        - value
                                        type: object
                                      type: array
                                    path:
                                      type: string
                                    port:
                                      x-kubernetes-int-or-string: true
                                    scheme:
                                      type: string
                                  required:
                                  - port
                                  type: object
                                initialDelaySeconds:
                                  format: int32
                                  type: integer
                                periodSeconds:
                                  format: int32
                                  type: integer
                                successThreshold:
                                  format: int32
                                  type: integer
                                tcpSocket:
                                  properties:
                                    host:
                                      type: string
                                    port:
                                      x-kubernetes-int-or-string: true
                                  required:
                                  - port
                                  type: object
                                terminationGracePeriodSeconds:
                                  format: int64
                                  type: integer
                                timeoutSeconds:
                                  format: int32
                                  type: integer
                              type: object
                            name:
                              type: string
                            ports:
                              items:
                                properties:
                                  containerPort:
                                    format: int32
                                    type: integer
                                  hostIP:
                                    type: string
                                  hostPort:
                                    format: int32
                                    type: integer
                                  name:
                                    type: string
                                  protocol:
                                    type: string
                                required:
                                - containerPort
                                type: object
                              type: array
                            readinessProbe:
                              properties:
                                exec:
                                  properties:
                                    command:
                                      items:
                                        type: string
                                      type: array
                                  type: object
                                failureThreshold:
                                  format: int32
                                  type: integer
                                grpc:
                                  properties:
                                    port:
                                      format: int32
                                      type: integer
                                    service:
                                      type: string
                                  required:
                                  - port
                                  type: object
                                httpGet:
                                  properties:
                                    host:
                                      type: string
                                    httpHeaders:
                                      items:
                                        properties:
                                          name:
                                            type: string
                                          value:
                                            type: string
                                        required:
                                        - name
                                        - value
                                        type: object
                                      type: array
                                    path:
                                      type: string
                                    port:
                                      x-kubernetes-int-or-string: true
                                    scheme:
                                      type: string
                                  required:
                                  - port
                                  type: object
                                initialDelaySeconds:
                                  format: int32
                                  type: integer
                                periodSeconds:
                                  format: int32
                                  type: integer
                                successThreshold:
                                  format: int32
                                  type: integer
                                tcpSocket:
                                  properties:
                                    host:
                                      type: string
                                    port:
                                      x-kubernetes-int-or-string: true
                                  required:
                                  - port
                                  type: object
                                terminationGracePeriodSeconds:
                                  format: int64
                                  type: integer
                                timeoutSeconds:
                                  format: int32
                                  type: integer
                              type: object
                            resizePolicy:
                              items:
                                properties:
                                  resourceName:
                                    type: string
                                  restartPolicy:
                                    type: string
                                required:
                                - resourceName
                                - restartPolicy
                                type: object
                              type: array
                            resources:
                              properties:
                                claims:
                                  items:
                                    properties:
                                      name:
                                        type: string
                                      request:
                                        type: string
                                    required:
                                    - name
                                    type: object
                                  type: array
                                limits:
                                  additionalProperties:
                                    x-kubernetes-preserve-unknown-fields: true
                                  type: object
                                requests:
                                  additionalProperties:
                                    x-kubernetes-preserve-unknown-fields: true
                                  type: object
                              type: object
                            restartPolicy:
                              type: string
                            restartPolicyRules:
                              items:
                                properties:
                                  action:
                                    type: string
                                  exitCodes:
                                    properties:
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          format: int32
                                          type: integer
                                        type: array
                                    required:
                                    - operator
                                    type: object
                                required:
                                - action
                                type: object
                              type: array
                            securityContext:
                              properties:
                                allowPrivilegeEscalation:
                                  type: boolean
                                appArmorProfile:
                                  properties:
                                    localhostProfile:
                                      type: string
                                    type:
                                      type: string
                                  required:
                                  - type
                                  type: object
                                capabilities:
                                  properties:
                                    add:
                                      items:
                                        type: string
                                      type: array
                                    drop:
                                      items:
                                        type: string
                                      type: array
                                  type: object
                                privileged:
                                  type: boolean
                                procMount:
                                  type: string
                                readOnlyRootFilesystem:
                                  type: boolean
                                runAsGroup:
                                  format: int64
                                  type: integer
                                runAsNonRoot:
                                  type: boolean
                                runAsUser:
                                  format: int64
                                  type: integer
                                seLinuxOptions:
                                  properties:
                                    level:
                                      type: string
                                    role:
                                      type: string
                                    type:
                                      type: string
                                    user:
                                      type: string
                                  type: object
                                seccompProfile:
                                  properties:
                                    localhostProfile:
                                      type: string
                                    type:
                                      type: string
                                  required:
                                  - type
                                  type: object
                                windowsOptions:
                                  properties:
                                    gmsaCredentialSpec:
                                      type: string
                                    gmsaCredentialSpecName:
                                      type: string
                                    hostProcess:
                                      type: boolean
                                    runAsUserName:
                                      type: string
                                  type: object
                              type: object
                            startupProbe:
                              properties:
                                exec:
                                  properties:
                                    command:
                                      items:
                                        type: string
                                      type: array
                                  type: object
                                failureThreshold:
                                  format: int32
                                  type: integer
                                grpc:
                                  properties:
                                    port:
                                      format: int32
                                      type: integer
                                    service:
                                      type: string
                                  required:
                                  - port
                                  type: object
                                httpGet:
                                  properties:
                                    host:
                                      type: string
                                    httpHeaders:
                                      items:
                                        properties:
                                          name:
                                            type: string
                                          value:
                                            type: string
                                        required:
                                        - name
                                        - value
                                        type: object
                                      type: array
                                    path:
                                      type: string
                                    port:
                                      x-kubernetes-int-or-string: true
                                    scheme:
                                      type: string
                                  required:
                                  - port
                                  type: object
                                initialDelaySeconds:
                                  format: int32
                                  type: integer
                                periodSeconds:
                                  format: int32
                                  type: integer
                                successThreshold:
                                  format: int32
                                  type: integer
                                tcpSocket:
                                  properties:
                                    host:
                                      type: string
                                    port:
                                      x-kubernetes-int-or-string: true
                                  required:
                                  - port
                                  type: object
                                terminationGracePeriodSeconds:
                                  format: int64
                                  type: integer
                                timeoutSeconds:
                                  format: int32
                                  type: integer
                              type: object
                            stdin:
                              type: boolean
                            stdinOnce:
                              type: boolean
                            targetContainerName:
                              type: string
                            terminationMessagePath:
                              type: string
                            terminationMessagePolicy:
                              type: string
                            tty:
                              type: boolean
                            volumeDevices:
                              items:
                                properties:
                                  devicePath:
                                    type: string
                                  name:
                                    type: string
                                required:
                                - devicePath
                                - name
                                type: object
                              type: array
                            volumeMounts:
                              items:
                                properties:
                                  mountPath:
                                    type: string
                                  mountPropagation:
                                    type: string
                                  name:
                                    type: string
                                  readOnly:
                                    type: boolean
                                  recursiveReadOnly:
                                    type: string
                                  subPath:
                                    type: string
                                  subPathExpr:
                                    type: string
                                required:
                                - mountPath
                                - name
                                type: object
                              type: array
                            workingDir:
                              type: string
                          required:
                          - name
                          type: object
                        type: array
                      hostAliases:
                        items:
                          properties:
                            hostnames:
                              items:
                                type: string
                              type: array
                            ip:
                              type: string
                          required:
                          - ip
                          type: object
                        type: array
                      hostIPC:
                        type: boolean
                      hostNetwork:
                        type: boolean
                        x-kubernetes-validations:
                        - message: hostNetwork would open the sidecar's loopback port to the whole node
                          rule: "!self"
                      hostPID:
                        type: boolean
                      hostUsers:
                        type: boolean
                      hostname:
                        type: string
                      hostnameOverride:
                        type: string
                      imagePullSecrets:
                        items:
                          properties:
                            name:
                              type: string
                          required:
                          - name
                          type: object
                        type: array
                      initContainers:
                        items:
                          properties:
                            args:
                              items:
                                type: string
                              type: array
                            command:
                              items:
                                type: string
                              type: array
                            env:
                              items:
                                properties:
                                  name:
                                    type: string
                                  value:
                                    type: string
                                  valueFrom:
                                    properties:
                                      configMapKeyRef:
                                        properties:
                                          key:
                                            type: string
                                          name:
                                            type: string
                                          optional:
                                            type: boolean
                                        required:
                                        - key
                                        - name
                                        type: object
                                      fieldRef:
                                        properties:
                                          apiVersion:
                                            type: string
                                          fieldPath:
                                            type: string
                                        required:
                                        - fieldPath
                                        type: object
                                      fileKeyRef:
                                        properties:
                                          key:
                                            type: string
                                          optional:
                                            type: boolean
                                          path:
                                            type: string
                                          volumeName:
                                            type: string
                                        required:
                                        - key
                                        - path
                                        - volumeName
                                        type: object
                                      resourceFieldRef:
                                        properties:
                                          containerName:
                                            type: string
                                          divisor:
                                            x-kubernetes-preserve-unknown-fields: true
                                          resource:
                                            type: string
                                        required:
                                        - resource
                                        type: object
                                      secretKeyRef:
                                        properties:
                                          key:
                                            type: string
                                          name:
                                            type: string
                                          optional:
                                            type: boolean
                                        required:
                                        - key
                                        - name
                                        type: object
                                    type: object
                                required:
                                - name
                                type: object
                              type: array
                            envFrom:
                              items:
                                properties:
                                  configMapRef:
                                    properties:
                                      name:
                                        type: string
                                      optional:
                                        type: boolean
                                    required:
                                    - name
                                    type: object
                                  prefix:
                                    type: string
                                  secretRef:
                                    properties:
                                      name:
                                        type: string
                                      optional:
                                        type: boolean
                                    required:
                                    - name
                                    type: object
                                type: object
                              type: array
                            image:
                              type: string
                            imagePullPolicy:
                              type: string
                            lifecycle:
                              properties:
                                postStart:
                                  properties:
                                    exec:
                                      properties:
                                        command:
                                          items:
                                            type: string
                                          type: array
                                      type: object
                                    httpGet:
                                      properties:
                                        host:
                                          type: string
                                        httpHeaders:
                                          items:
                                            properties:
                                              name:
                                                type: string
                                              value:
                                                type: string
                                            required:
                                            - name
                                            - value
                                            type: object
                                          type: array
                                        path:
                                          type: string
                                        port:
                                          x-kubernetes-int-or-string: true
                                        scheme:
                                          type: string
                                      required:
                                      - port
                                      type: object
                                    sleep:
                                      properties:
                                        seconds:
                                          format: int64
                                          type: integer
                                      required:
                                      - seconds
                                      type: object
                                    tcpSocket:
                                      properties:
                                        host:
                                          type: string
                                        port:
                                          x-kubernetes-int-or-string: true
                                      required:
                                      - port
                                      type: object
                                  type: object
                                preStop:
                                  properties:
                                    exec:
                                      properties:
                                        command:
                                          items:
                                            type: string
                                          type: array
                                      type: object
                                    httpGet:
                                      properties:
                                        host:
                                          type: string
                                        httpHeaders:
                                          items:
                                            properties:
                                              name:
                                                type: string
                                              value:
                                                type: string
                                            required:
                                            - name
                                            - value
                                            type: object
                                          type: array
                                        path:
                                          type: string
                                        port:
                                          x-kubernetes-int-or-string: true
                                        scheme:
                                          type: string
                                      required:
                                      - port
                                      type: object
                                    sleep:
                                      properties:
                                        seconds:
                                          format: int64
                                          type: integer
                                      required:
                                      - seconds
                                      type: object
                                    tcpSocket:
                                      properties:
                                        host:
                                          type: string
                                        port:
                                          x-kubernetes-int-or-string: true
                                      required:
                                      - port
                                      type: object
                                  type: object
                                stopSignal:
                                  type: string
                              type: object
                            livenessProbe:
                              properties:
                                exec:
                                  properties:
                                    command:
                                      items:
                                        type: string
                                      type: array
                                  type: object
                                failureThreshold:
                                  format: int32
                                  type: integer
                                grpc:
                                  properties:
                                    port:
                                      format: int32
                                      type: integer
                                    service:
                                      type: string
                                  required:
                                  - port
                                  type: object
                                httpGet:
                                  properties:
                                    host:
                                      type: string
                                    httpHeaders:
                                      items:
                                        properties:
                                          name:
                                            type: string
                                          value:
                                            type: string
                                        required:
                                        - name
                                        - value
                                        type: object
                                      type: array
                                    path:
                                      type: string
                                    port:
                                      x-kubernetes-int-or-string: true
                                    scheme:
                                      type: string
                                  required:
                                  - port
                                  type: object
                                initialDelaySeconds:
                                  format: int32
                                  type: integer
                                periodSeconds:
                                  format: int32
                                  type: integer
                                successThreshold:
                                  format: int32
                                  type: integer
                                tcpSocket:
                                  properties:
                                    host:
                                      type: string
                                    port:
                                      x-kubernetes-int-or-string: true
                                  required:
                                  - port
                                  type: object
                                terminationGracePeriodSeconds:
                                  format: int64
                                  type: integer
                                timeoutSeconds:
                                  format: int32
                                  type: integer
                              type: object
                            name:
                              type: string
                              x-kubernetes-validations:
                              - message: the name frappe is the sidecar's; choose another
                                rule: self != 'frappe'
                            ports:
                              items:
                                properties:
                                  containerPort:
                                    format: int32
                                    type: integer
                                    x-kubernetes-validations:
                                    - message: ports 7070 to 7072 are the sidecar's; choose another
                                      rule: self < 7070 || self > 7072
                                  hostIP:
                                    type: string
                                  hostPort:
                                    format: int32
                                    type: integer
                                  name:
                                    type: string
                                  protocol:
                                    type: string
                                required:
                                - containerPort
                                type: object
                              maxItems: 256
                              type: array
                            readinessProbe:
                              properties:
                                exec:
                                  properties:
                                    command:
                                      items:
                                        type: string
                                      type: array
                                  type: object
                                failureThreshold:
                                  format: int32
                                  type: integer
                                grpc:
                                  properties:
                                    port:
                                      format: int32
                                      type: integer
                                    service:
                                      type: string
                                  required:
                                  - port
                                  type: object
                                httpGet:
                                  properties:
                                    host:
                                      type: string
                                    httpHeaders:
                                      items:
                                        properties:
                                          name:
                                            type: string
                                          value:
                                            type: string
                                        required:
                                        - name
                                        - value
                                        type: object
                                      type: array
                                    path:
                                      type: string
                                    port:
                                      x-kubernetes-int-or-string: true
                                    scheme:
                                      type: string
                                  required:
                                  - port
                                  type: object
                                initialDelaySeconds:
                                  format: int32
                                  type: integer
                                periodSeconds:
                                  format: int32
                                  type: integer
                                successThreshold:
                                  format: int32
                                  type: integer
                                tcpSocket:
                                  properties:
                                    host:
                                      type: string
                                    port:
                                      x-kubernetes-int-or-string: true
                                  required:
                                  - port
                                  type: object
                                terminationGracePeriodSeconds:
                                  format: int64
                                  type: integer
                                timeoutSeconds:
                                  format: int32
                                  type: integer
                              type: object
                            resizePolicy:
                              items:
                                properties:
                                  resourceName:
                                    type: string
                                  restartPolicy:
                                    type: string
                                required:
                                - resourceName
                                - restartPolicy
                                type: object
                              type: array
                            resources:
                              properties:
                                claims:
                                  items:
                                    properties:
                                      name:
                                        type: string
                                      request:
                                        type: string
                                    required:
                                    - name
                                    type: object
                                  type: array
                                limits:
                                  additionalProperties:
                                    x-kubernetes-preserve-unknown-fields: true
                                  type: object
                                requests:
                                  additionalProperties:
                                    x-kubernetes-preserve-unknown-fields: true
                                  type: object
                              type: object
                            restartPolicy:
                              type: string
                            restartPolicyRules:
                              items:
                                properties:
                                  action:
                                    type: string
                                  exitCodes:
                                    properties:
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          format: int32
                                          type: integer
                                        type: array
                                    required:
                                    - operator
                                    type: object
                                required:
                                - action
                                type: object
                              type: array
                            securityContext:
                              properties:
                                allowPrivilegeEscalation:
                                  type: boolean
                                appArmorProfile:
                                  properties:
                                    localhostProfile:
                                      type: string
                                    type:
                                      type: string
                                  required:
                                  - type
                                  type: object
                                capabilities:
                                  properties:
                                    add:
                                      items:
                                        type: string
                                      type: array
                                    drop:
                                      items:
                                        type: string
                                      type: array
                                  type: object
                                privileged:
                                  type: boolean
                                procMount:
                                  type: string
                                readOnlyRootFilesystem:
                                  type: boolean
                                runAsGroup:
                                  format: int64
                                  type: integer
                                runAsNonRoot:
                                  type: boolean
                                runAsUser:
                                  format: int64
                                  type: integer
                                seLinuxOptions:
                                  properties:
                                    level:
                                      type: string
                                    role:
                                      type: string
                                    type:
                                      type: string
                                    user:
                                      type: string
                                  type: object
                                seccompProfile:
                                  properties:
                                    localhostProfile:
                                      type: string
                                    type:
                                      type: string
                                  required:
                                  - type
                                  type: object
                                windowsOptions:
                                  properties:
                                    gmsaCredentialSpec:
                                      type: string
                                    gmsaCredentialSpecName:
                                      type: string
                                    hostProcess:
                                      type: boolean
                                    runAsUserName:
                                      type: string
                                  type: object
                              type: object
                            startupProbe:
                              properties:
                                exec:
                                  properties:
                                    command:
                                      items:
                                        type: string
                                      type: array
                                  type: object
                                failureThreshold:
                                  format: int32
                                  type: integer
                                grpc:
                                  properties:
                                    port:
                                      format: int32
                                      type: integer
                                    service:
                                      type: string
                                  required:
                                  - port
                                  type: object
                                httpGet:
                                  properties:
                                    host:
                                      type: string
                                    httpHeaders:
                                      items:
                                        properties:
                                          name:
                                            type: string
                                          value:
                                            type: string
                                        required:
                                        - name
                                        - value
                                        type: object
                                      type: array
                                    path:
                                      type: string
                                    port:
                                      x-kubernetes-int-or-string: true
                                    scheme:
                                      type: string
                                  required:
                                  - port
                                  type: object
                                initialDelaySeconds:
                                  format: int32
                                  type: integer
                                periodSeconds:
                                  format: int32
                                  type: integer
                                successThreshold:
                                  format: int32
                                  type: integer
                                tcpSocket:
                                  properties:
                                    host:
                                      type: string
                                    port:
                                      x-kubernetes-int-or-string: true
                                  required:
                                  - port
                                  type: object
                                terminationGracePeriodSeconds:
                                  format: int64
                                  type: integer
                                timeoutSeconds:
                                  format: int32
                                  type: integer
                              type: object
                            stdin:
                              type: boolean
                            stdinOnce:
                              type: boolean
                            terminationMessagePath:
                              type: string
                            terminationMessagePolicy:
                              type: string
                            tty:
                              type: boolean
                            volumeDevices:
                              items:
                                properties:
                                  devicePath:
                                    type: string
                                  name:
                                    type: string
                                required:
                                - devicePath
                                - name
                                type: object
                              type: array
                            volumeMounts:
                              items:
                                properties:
                                  mountPath:
                                    type: string
                                  mountPropagation:
                                    type: string
                                  name:
                                    type: string
                                  readOnly:
                                    type: boolean
                                  recursiveReadOnly:
                                    type: string
                                  subPath:
                                    type: string
                                  subPathExpr:
                                    type: string
                                required:
                                - mountPath
                                - name
                                type: object
                              type: array
                            workingDir:
                              type: string
                          required:
                          - name
                          type: object
                        maxItems: 64
                        type: array
                      nodeName:
                        type: string
                      nodeSelector:
                        additionalProperties:
                          type: string
                        type: object
                      os:
                        properties:
                          name:
                            type: string
                        required:
                        - name
                        type: object
                      overhead:
                        additionalProperties:
                          x-kubernetes-preserve-unknown-fields: true
                        type: object
                      preemptionPolicy:
                        type: string
                      priority:
                        format: int32
                        type: integer
                      priorityClassName:
                        type: string
                      readinessGates:
                        items:
                          properties:
                            conditionType:
                              type: string
                          required:
                          - conditionType
                          type: object
                        type: array
                      resourceClaims:
                        items:
                          properties:
                            name:
                              type: string
                            resourceClaimName:
                              type: string
                            resourceClaimTemplateName:
                              type: string
                          required:
                          - name
                          type: object
                        type: array
                      resources:
                        properties:
                          claims:
                            items:
                              properties:
                                name:
                                  type: string
                                request:
                                  type: string
                              required:
                              - name
                              type: object
                            type: array
                          limits:
                            additionalProperties:
                              x-kubernetes-preserve-unknown-fields: true
                            type: object
                          requests:
                            additionalProperties:
                              x-kubernetes-preserve-unknown-fields: true
                            type: object
                        type: object
                      restartPolicy:
                        type: string
                        x-kubernetes-validations:
                        - message: "a member runs for good: restartPolicy must be Always"
                          rule: self == 'Always'
                      runtimeClassName:
                        type: string
                      schedulerName:
                        type: string
                      schedulingGates:
                        items:
                          properties:
                            name:
                              type: string
                          required:
                          - name
                          type: object
                        type: array
                      securityContext:
                        properties:
                          appArmorProfile:
                            properties:
                              localhostProfile:
                                type: string
                              type:
                                type: string
                            required:
                            - type
                            type: object
                          fsGroup:
                            format: int64
                            type: integer
                          fsGroupChangePolicy:
                            type: string
                          runAsGroup:
                            format: int64
                            type: integer
                          runAsNonRoot:
                            type: boolean
                          runAsUser:
                            format: int64
                            type: integer
                          seLinuxChangePolicy:
                            type: string
                          seLinuxOptions:
                            properties:
                              level:
                                type: string
                              role:
                                type: string
                              type:
                                type: string
                              user:
                                type: string
                            type: object
                          seccompProfile:
                            properties:
                              localhostProfile:
                                type: string
                              type:
                                type: string
                            required:
                            - type
                            type: object
                          supplementalGroups:
                            items:
                              format: int64
                              type: integer
                            type: array
                          supplementalGroupsPolicy:
                            type: string
                          sysctls:
                            items:
                              properties:
                                name:
                                  type: string
                                value:
                                  type: string
                              required:
                              - name
                              - value
                              type: object
                            type: array
                          windowsOptions:
                            properties:
                              gmsaCredentialSpec:
                                type: string
                              gmsaCredentialSpecName:
                                type: string
                              hostProcess:
                                type: boolean
                              runAsUserName:
                                type: string
                            type: object
                        type: object
                      serviceAccount:
                        type: string
                      serviceAccountName:
                        type: string
                      setHostnameAsFQDN:
                        type: boolean
                      shareProcessNamespace:
                        type: boolean
                      subdomain:
                        type: string
                      terminationGracePeriodSeconds:
                        format: int64
                        type: integer
                      tolerations:
                        items:
                          properties:
                            effect:
                              type: string
                            key:
                              type: string
                            operator:
                              type: string
                            tolerationSeconds:
                              format: int64
                              type: integer
                            value:
                              type: string
                          type: object
                        type: array
                      topologySpreadConstraints:
                        items:
                          properties:
                            labelSelector:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchLabels:
                                  additionalProperties:
                                    type: string
                                  type: object
                              type: object
                            matchLabelKeys:
                              items:
                                type: string
                              type: array
                            maxSkew:
                              format: int32
                              type: integer
                            minDomains:
                              format: int32
                              type: integer
                            nodeAffinityPolicy:
                              type: string
                            nodeTaintsPolicy:
                              type: string
                            topologyKey:
                              type: string
                            whenUnsatisfiable:
                              type: string
                          required:
                          - maxSkew
                          - topologyKey
                          - whenUnsatisfiable
                          type: object
                        type: array
                      volumes:
                        items:
                          properties:
                            awsElasticBlockStore:
                              properties:
                                fsType:
                                  type: string
                                partition:
                                  format: int32
                                  type: integer
                                readOnly:
                                  type: boolean
                                volumeID:
                                  type: string
                              required:
                              - volumeID
                              type: object
                            azureDisk:
                              properties:
                                cachingMode:
                                  type: string
                                diskName:
                                  type: string
                                diskURI:
                                  type: string
                                fsType:
                                  type: string
                                kind:
                                  type: string
                                readOnly:
                                  type: boolean
                              required:
                              - diskName
                              - diskURI
                              type: object
                            azureFile:
                              properties:
                                readOnly:
                                  type: boolean
                                secretName:
                                  type: string
                                shareName:
                                  type: string
                              required:
                              - secretName
                              - shareName
                              type: object
                            cephfs:
                              properties:
                                monitors:
                                  items:
                                    type: string
                                  type: array
                                path:
                                  type: string
                                readOnly:
                                  type: boolean
                                secretFile:
                                  type: string
                                secretRef:
                                  properties:
                                    name:
                                      type: string
                                  required:
                                  - name
                                  type: object
                                user:
                                  type: string
                              required:
                              - monitors
                              type: object
                            cinder:
                              properties:
                                fsType:
                                  type: string
                                readOnly:
                                  type: boolean
                                secretRef:
                                  properties:
                                    name:
                                      type: string
                                  required:
                                  - name
                                  type: object
                                volumeID:
                                  type: string
                              required:
                              - volumeID
                              type: object
                            configMap:
                              properties:
                                defaultMode:
                                  format: int32
                                  type: integer
                                items:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      mode:
                                        format: int32
                                        type: integer
                                      path:
                                        type: string
                                    required:
                                    - key
                                    - path
                                    type: object
                                  type: array
                                name:
                                  type: string
                                optional:
                                  type: boolean
                              required:
                              - name
                              type: object
                            csi:
                              properties:
                                driver:
                                  type: string
                                fsType:
                                  type: string
                                nodePublishSecretRef:
                                  properties:
                                    name:
                                      type: string
                                  required:
                                  - name
                                  type: object
                                readOnly:
                                  type: boolean
                                volumeAttributes:
                                  additionalProperties:
                                    type: string
                                  type: object
                              required:
                              - driver
                              type: object
                            downwardAPI:
                              properties:
                                defaultMode:
                                  format: int32
                                  type: integer
                                items:
                                  items:
                                    properties:
                                      fieldRef:
                                        properties:
                                          apiVersion:
                                            type: string
                                          fieldPath:
                                            type: string
                                        required:
                                        - fieldPath
                                        type: object
                                      mode:
                                        format: int32
                                        type: integer
                                      path:
                                        type: string
                                      resourceFieldRef:
                                        properties:
                                          containerName:
                                            type: string
                                          divisor:
                                            x-kubernetes-preserve-unknown-fields: true
                                          resource:
                                            type: string
                                        required:
                                        - resource
                                        type: object
                                    required:
                                    - path
                                    type: object
                                  type: array
                              type: object
                            emptyDir:
                              properties:
                                medium:
                                  type: string
                                sizeLimit:
                                  x-kubernetes-preserve-unknown-fields: true
                              type: object
                            ephemeral:
                              properties:
                                volumeClaimTemplate:
                                  properties:
                                    metadata:
                                      properties:
                                        annotations:
                                          additionalProperties:
                                            type: string
                                          type: object
                                        creationTimestamp:
                                          format: date-time
                                          type: string
                                        deletionGracePeriodSeconds:
                                          format: int64
                                          type: integer
                                        deletionTimestamp:
                                          format: date-time
                                          type: string
                                        finalizers:
                                          items:
                                            type: string
                                          type: array
                                        generateName:
                                          type: string
                                        generation:
                                          format: int64
                                          type: integer
                                        labels:
                                          additionalProperties:
                                            type: string
                                          type: object
                                        managedFields:
                                          items:
                                            properties:
                                              apiVersion:
                                                type: string
                                              fieldsType:
                                                type: string
                                              fieldsV1:
                                                type: object
                                              manager:
                                                type: string
                                              operation:
                                                type: string
                                              subresource:
                                                type: string
                                              time:
                                                format: date-time
                                                type: string
                                            type: object
                                          type: array
                                        name:
                                          type: string
                                        namespace:
                                          type: string
                                        ownerReferences:
                                          items:
                                            properties:
                                              apiVersion:
                                                type: string
                                              blockOwnerDeletion:
                                                type: boolean
                                              controller:
                                                type: boolean
                                              kind:
                                                type: string
                                              name:
                                                type: string
                                              uid:
                                                type: string
                                            required:
                                            - apiVersion
                                            - kind
                                            - name
                                            - uid
                                            type: object
                                          type: array
                                        resourceVersion:
                                          type: string
                                        selfLink:
                                          type: string
                                        uid:
                                          type: string
                                      type: object
                                    spec:
                                      properties:
                                        accessModes:
                                          items:
                                            type: string
                                          type: array
                                        dataSource:
                                          properties:
                                            apiGroup:
                                              type: string
                                            kind:
                                              type: string
                                            name:
                                              type: string
                                          required:
                                          - kind
                                          - name
                                          type: object
                                        dataSourceRef:
                                          properties:
                                            apiGroup:
                                              type: string
                                            kind:
                                              type: string
                                            name:
                                              type: string
                                            namespace:
                                              type: string
                                          required:
                                          - kind
                                          - name
                                          type: object
                                        resources:
                                          properties:
                                            limits:
                                              additionalProperties:
                                                x-kubernetes-preserve-unknown-fields: true
                                              type: object
                                            requests:
                                              additionalProperties:
                                                x-kubernetes-preserve-unknown-fields: true
                                              type: object
                                          type: object
                                        selector:
                                          properties:
                                            matchExpressions:
                                              items:
                                                properties:
                                                  key:
                                                    type: string
                                                  operator:
                                                    type: string
                                                  values:
                                                    items:
                                                      type: string
                                                    type: array
                                                required:
                                                - key
                                                - operator
                                                type: object
                                              type: array
                                            matchLabels:
                                              additionalProperties:
                                                type: string
                                              type: object
                                          type: object
                                        storageClassName:
                                          type: string
                                        volumeAttributesClassName:
                                          type: string
                                        volumeMode:
                                          type: string
                                        volumeName:
                                          type: string
                                      type: object
                                  required:
                                  - spec
                                  type: object
                              type: object
                            fc:
                              properties:
                                fsType:
                                  type: string
                                lun:
                                  format: int32
                                  type: integer
                                readOnly:
                                  type: boolean
                                targetWWNs:
                                  items:
                                    type: string
                                  type: array
                                wwids:
                                  items:
                                    type: string
                                  type: array
                              type: object
                            flexVolume:
                              properties:
                                driver:
                                  type: string
                                fsType:
                                  type: string
                                options:
                                  additionalProperties:
                                    type: string
                                  type: object
                                readOnly:
                                  type: boolean
                                secretRef:
                                  properties:
                                    name:
                                      type: string
                                  required:
                                  - name
                                  type: object
                              required:
                              - driver
                              type: object
                            flocker:
                              properties:
                                datasetName:
                                  type: string
                                datasetUUID:
                                  type: string
                              type: object
                            gcePersistentDisk:
                              properties:
                                fsType:
                                  type: string
                                partition:
                                  format: int32
                                  type: integer
                                pdName:
                                  type: string
                                readOnly:
                                  type: boolean
                              required:
                              - pdName
                              type: object
                            gitRepo:
                              properties:
                                directory:
                                  type: string
                                repository:
                                  type: string
                                revision:
                                  type: string
                              required:
                              - repository
                              type: object
                            glusterfs:
                              properties:
                                endpoints:
                                  type: string
                                path:
                                  type: string
                                readOnly:
                                  type: boolean
                              required:
                              - endpoints
                              - path
                              type: object
                            hostPath:
                              properties:
                                path:
                                  type: string
                                type:
                                  type: string
                              required:
                              - path
                              type: object
                            image:
                              properties:
                                pullPolicy:
                                  type: string
                                reference:
                                  type: string
                              type: object
                            iscsi:
                              properties:
                                chapAuthDiscovery:
                                  type: boolean
                                chapAuthSession:
                                  type: boolean
                                fsType:
                                  type: string
                                initiatorName:
                                  type: string
                                iqn:
                                  type: string
                                iscsiInterface:
                                  type: string
                                lun:
                                  format: int32
                                  type: integer
                                portals:
                                  items:
                                    type: string
                                  type: array
                                readOnly:
                                  type: boolean
                                secretRef:
                                  properties:
                                    name:
                                      type: string
                                  required:
                                  - name
                                  type: object
                                targetPortal:
                                  type: string
                              required:
                              - iqn
                              - lun
                              - targetPortal
                              type: object
                            name:
                              type: string
                              x-kubernetes-validations:
                              - message: the volumes frappe-data and frappe-tls are the sidecar's; choose another name
                                rule: self != 'frappe-data' && self != 'frappe-tls'
                            nfs:
                              properties:
                                path:
                                  type: string
                                readOnly:
                                  type: boolean
                                server:
                                  type: string
                              required:
                              - path
                              - server
                              type: object
                            persistentVolumeClaim:
                              properties:
                                claimName:
                                  type: string
                                readOnly:
                                  type: boolean
                              required:
                              - claimName
                              type: object
                            photonPersistentDisk:
                              properties:
                                fsType:
                                  type: string
                                pdID:
                                  type: string
                              required:
                              - pdID
                              type: object
                            portworxVolume:
                              properties:
                                fsType:
                                  type: string
                                readOnly:
                                  type: boolean
                                volumeID:
                                  type: string
                              required:
                              - volumeID
                              type: object
                            projected:
                              properties:
                                defaultMode:
                                  format: int32
                                  type: integer
                                sources:
                                  items:
                                    properties:
                                      clusterTrustBundle:
                                        properties:
                                          labelSelector:
                                            properties:
                                              matchExpressions:
                                                items:
                                                  properties:
                                                    key:
                                                      type: string
                                                    operator:
                                                      type: string
                                                    values:
                                                      items:
                                                        type: string
                                                      type: array
                                                  required:
                                                  - key
                                                  - operator
                                                  type: object
                                                type: array
                                              matchLabels:
                                                additionalProperties:
                                                  type: string
                                                type: object
                                            type: object
                                          name:
                                            type: string
                                          optional:
                                            type: boolean
                                          path:
                                            type: string
                                          signerName:
                                            type: string
                                        required:
                                        - path
                                        type: object
                                      configMap:
                                        properties:
                                          items:
                                            items:
                                              properties:
                                                key:
                                                  type: string
                                                mode:
                                                  format: int32
                                                  type: integer
                                                path:
                                                  type: string
                                              required:
                                              - key
                                              - path
                                              type: object
                                            type: array
                                          name:
                                            type: string
                                          optional:
                                            type: boolean
                                        required:
                                        - name
                                        type: object
                                      downwardAPI:
                                        properties:
                                          items:
                                            items:
                                              properties:
                                                fieldRef:
                                                  properties:
                                                    apiVersion:
                                                      type: string
                                                    fieldPath:
                                                      type: string
                                                  required:
                                                  - fieldPath
                                                  type: object
                                                mode:
                                                  format: int32
                                                  type: integer
                                                path:
                                                  type: string
                                                resourceFieldRef:
                                                  properties:
                                                    containerName:
                                                      type: string
                                                    divisor:
                                                      x-kubernetes-preserve-unknown-fields: true
                                                    resource:
                                                      type: string
                                                  required:
                                                  - resource
                                                  type: object
                                              required:
                                              - path
                                              type: object
                                            type: array
                                        type: object
                                      podCertificate:
                                        properties:
                                          certificateChainPath:
                                            type: string
                                          credentialBundlePath:
                                            type: string
                                          keyPath:
                                            type: string
                                          keyType:
                                            type: string
                                          maxExpirationSeconds:
                                            format: int32
                                            type: integer
                                          signerName:
                                            type: string
                                        required:
                                        - keyType
                                        - signerName
                                        type: object
                                      secret:
                                        properties:
                                          items:
                                            items:
                                              properties:
                                                key:
                                                  type: string
                                                mode:
                                                  format: int32
                                                  type: integer
                                                path:
                                                  type: string
                                              required:
                                              - key
                                              - path
                                              type: object
                                            type: array
                                          name:
                                            type: string
                                          optional:
                                            type: boolean
                                        required:
                                        - name
                                        type: object
                                      serviceAccountToken:
                                        properties:
                                          audience:
                                            type: string
                                          expirationSeconds:
                                            format: int64
                                            type: integer
                                          path:
                                            type: string
                                        required:
                                        - path
                                        type: object
                                    type: object
                                  type: array
                              type: object
                            quobyte:
                              properties:
                                group:
                                  type: string
                                readOnly:
                                  type: boolean
                                registry:
                                  type: string
                                tenant:
                                  type: string
                                user:
                                  type: string
                                volume:
                                  type: string
                              required:
                              - registry
                              - volume
                              type: object
                            rbd:
                              properties:
                                fsType:
                                  type: string
                                image:
                                  type: string
                                keyring:
                                  type: string
                                monitors:
                                  items:
                                    type: string
                                  type: array
                                pool:
                                  type: string
                                readOnly:
                                  type: boolean
                                secretRef:
                                  properties:
                                    name:
                                      type: string
                                  required:
                                  - name
                                  type: object
                                user:
                                  type: string
                              required:
                              - image
                              - monitors
                              type: object
                            scaleIO:
                              properties:
                                fsType:
                                  type: string
                                gateway:
                                  type: string
                                protectionDomain:
                                  type: string
                                readOnly:
                                  type: boolean
                                secretRef:
                                  properties:
                                    name:
                                      type: string
                                  required:
                                  - name
                                  type: object
                                sslEnabled:
                                  type: boolean
                                storageMode:
                                  type: string
                                storagePool:
                                  type: string
                                system:
                                  type: string
                                volumeName:
                                  type: string
                              required:
                              - gateway
                              - secretRef
                              - system
                              type: object
                            secret:
                              properties:
                                defaultMode:
                                  format: int32
                                  type: integer
                                items:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      mode:
                                        format: int32
                                        type: integer
                                      path:
                                        type: string
                                    required:
                                    - key
                                    - path
                                    type: object
                                  type: array
                                optional:
                                  type: boolean
                                secretName:
                                  type: string
                              type: object
                            storageos:
                              properties:
                                fsType:
                                  type: string
                                readOnly:
                                  type: boolean
                                secretRef:
                                  properties:
                                    name:
                                      type: string
                                  required:
                                  - name
                                  type: object
                                volumeName:
                                  type: string
                                volumeNamespace:
                                  type: string
                              type: object
                            vsphereVolume:
                              properties:
                                fsType:
                                  type: string
                                storagePolicyID:
                                  type: string
                                storagePolicyName:
                                  type: string
                                volumePath:
                                  type: string
                              required:
                              - volumePath
                              type: object
                          required:
                          - name
                          type: object
                        maxItems: 1024
                        type: array
                    required:
                    - containers
                    type: object
                required:
                - spec
                type: object
              tls:
                default: {}
                description: Mutual TLS among the members and the operator.
                properties:
                  authorityGeneration:
                    default: 0
                    description: Raise this number to replace the operator's own authority. No member restarts.
                    format: int32
                    type: integer
                  authoritySecret:
                    description: >-
                      A Secret in this namespace whose tls.crt and tls.key are an authority to sign
                      with. If unset, the operator makes and renews one for the group.
                    type: string
                  certificateLifetime:
                    default: 90d
                    description: >-
                      How long a member's certificate lasts. It is renewed when a third of that is
                      left.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 30s, 1h30m or 90d
                      rule: self.matches('^([0-9]{1,9}(ms|s|m|h|d))+$')
                  enabled:
                    default: true
                    description: >-
                      Without TLS, anyone who can reach a pod's port 7071 controls the group. It
                      cannot be changed.
                    type: boolean
                    x-kubernetes-validations:
                    - message: TLS cannot be turned on or off in an existing group
                      rule: self == oldSelf
                type: object
            required:
            - template
            type: object
            x-kubernetes-validations:
            - message: schedule must be a cron expression such as '0 3 * * *', '@daily' or '@every 6h'
              rule: "!has(self.backup) || !has(self.backup.schedule) || self.backup.schedule.matches(r'^\\s*((?i:@(yearly|annually|monthly|weekly|daily|midnight|hourly))|@every \\s*[0-9].*|[0-9*?]\\S*(\\s+\\S+){4,6})\\s*$') || (has(oldSelf.backup) && has(oldSelf.backup.schedule) && oldSelf.backup.schedule == self.backup.schedule)"
            - message: >-
                sqlite cannot be added to an existing group or removed from one; create a new
                group
              rule: has(self.sqlite) == has(oldSelf.sqlite)
            - message: the container name frappe-sqlite is taken by sqlite; choose another
              rule: "!has(self.sqlite) || !has(self.template.spec.containers) || !self.template.spec.containers.exists(x, x.name in ['frappe-sqlite'])"
            - message: the init container name frappe-sqlite is taken by sqlite; choose another
              rule: "!has(self.sqlite) || !has(self.template.spec.initContainers) || !self.template.spec.initContainers.exists(x, x.name in ['frappe-sqlite'])"
            - message: >-
                the volume names frappe-sqlite and frappe-sqlite-tmp are taken by sqlite;
                choose another
              rule: "!has(self.sqlite) || !has(self.template.spec.volumes) || !self.template.spec.volumes.exists(x, x.name in ['frappe-sqlite', 'frappe-sqlite-tmp'])"
          status:
            default:
              observedGeneration: -1
            properties:
              appVersion:
                description: >-
                  The app version that is in force for new commands. An older app cannot run in
                  the group.
                format: int64
                type: integer
              archive:
                description: >-
                  What the archive can restore. Its times and figures are refreshed every ten
                  seconds.
                properties:
                  earliestTime:
                    description: >-
                      The group can be restored to any time from this one to latestTime. It is unset
                      until the archive has a snapshot.
                    format: date-time
                    type: string
                  gaps:
                    description: >-
                      The times before earliestTime that cannot be restored to, although earlier ones
                      can.
                    items:
                      properties:
                        from:
                          description: The last time before the gap that can be restored to.
                          format: date-time
                          type: string
                        to:
                          description: The first such time after it.
                          format: date-time
                          type: string
                      required:
                      - from
                      - to
                      type: object
                    type: array
                  lagSeconds:
                    description: >-
                      For how long a command has been committed that no restore would reach. It is 0
                      if there is none.
                    format: int64
                    type: integer
                  latestEpoch:
                    description: >-
                      The epoch of that command. After a restore it is the earlier one, until the new
                      one has a snapshot there.
                    format: int64
                    type: integer
                  latestPosition:
                    description: The position of the last command in the archive.
                    format: int64
                    type: integer
                  latestTime:
                    description: >-
                      The archive has every write that was committed before this time. It stands
                      still while the group is idle.
                    format: date-time
                    type: string
                  uploader:
                    description: The member that writes the archive.
                    type: string
                  url:
                    description: The group's folder, in the form that a restore takes.
                    type: string
                type: object
              backup:
                description: The state of the backups that spec.backup schedules.
                properties:
                  consecutiveFailures:
                    description: How many attempts have failed since the last success.
                    format: int32
                    type: integer
                  due:
                    description: When the next backup is due. It stays in the past until that one succeeds.
                    format: date-time
                    type: string
                  lastFailure:
                    description: The last attempt that failed, even if a later one succeeded.
                    properties:
                      message:
                        description: Why the attempt failed.
                        type: string
                      time:
                        description: When the attempt failed.
                        format: date-time
                        type: string
                    required:
                    - message
                    - time
                    type: object
                  lastRequest:
                    description: >-
                      The last value of the annotation frappe.dev/backup-now for which a backup has
                      been made.
                    type: string
                  lastSuccess:
                    description: The newest whole backup.
                    properties:
                      bytes:
                        description: The backup's size.
                        format: int64
                        type: integer
                      time:
                        description: The backup holds every write that was committed before this time.
                        format: date-time
                        type: string
                      url:
                        description: Where the backup is, in the form that restoreFrom.url takes.
                        type: string
                    required:
                    - bytes
                    - time
                    - url
                    type: object
                type: object
              blocked:
                description: The first problem that will not pass without someone's help.
                type: string
              branches:
                description: >-
                  The live branches of the log, parents first. There are several only during a
                  change of voters.
                items:
                  properties:
                    generation:
                      description: How many changes of members lie between the start of the epoch and this branch.
                      format: int64
                      type: integer
                    id:
                      description: The branch's id, as 16 hexadecimal digits.
                      type: string
                    leader:
                      description: The voter that leads the branch, if any does.
                      type: string
                    parent:
                      description: The branch that it goes on from.
                      type: string
                    speculative:
                      description: It is not known yet to be part of the committed history.
                      type: boolean
                    voters:
                      description: The members that order its commands.
                      items:
                        type: string
                      type: array
                  required:
                  - generation
                  - id
                  - speculative
                  - voters
                  type: object
                type: array
              committed:
                description: The position of the last committed command, refreshed every ten seconds.
                format: int64
                type: integer
              conditions:
                description: >-
                  Ready, Available, Reconciling and Stalled, and one for each kind of problem
                  that the group has.
                items:
                  properties:
                    lastTransitionTime:
                      format: date-time
                      type: string
                    message:
                      type: string
                    observedGeneration:
                      format: int64
                      type: integer
                    reason:
                      type: string
                    status:
                      type: string
                    type:
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              epoch:
                description: "When this history began: the first part of every cursor. 0 before the group first starts."
                format: int64
                type: integer
              failuresTolerated:
                description: How many more voters may fail now.
                format: int32
                type: integer
              featureLevel:
                description: >-
                  The feature level in force. A sidecar that does not support it cannot run in
                  the group.
                format: int32
                type: integer
              leader:
                description: The member that leads.
                type: string
              members:
                description: The members, oldest first.
                items:
                  properties:
                    appVersion:
                      description: The version of its app, if that has told it.
                      format: int64
                      type: integer
                    broken:
                      description: Its volume is damaged, wiped or gone.
                      type: boolean
                    conditions:
                      description: "What its sidecar says is wrong: each has a type and a message."
                      items:
                        properties:
                          message:
                            type: string
                          type:
                            type: string
                        required:
                        - message
                        - type
                        type: object
                      type: array
                    lag:
                      description: >-
                        How many committed commands its app has yet to apply, unless it is silent or
                        its app has never reported. The resource has it refreshed every ten seconds.
                      format: int64
                      type: integer
                    leaving:
                      description: It is on its way out.
                      type: boolean
                    name:
                      description: The member's name, which is also that of its pod and of its claim.
                      type: string
                    note:
                      description: Why it is not ready, or why it leaves.
                      type: string
                    ready:
                      description: It is in touch, holds the state, and its app can serve.
                      type: boolean
                    role:
                      description: leader, voter or idle.
                      type: string
                    transfer:
                      description: "The history that it is fetching: source, receivedBytes and totalBytes."
                      properties:
                        receivedBytes:
                          format: int64
                          type: integer
                        source:
                          type: string
                        totalBytes:
                          format: int64
                          type: integer
                      required:
                      - receivedBytes
                      - source
                      - totalBytes
                      type: object
                    version:
                      description: The release of its sidecar, unless it is silent.
                      type: string
                    zone:
                      description: The zone of its node.
                      type: string
                  type: object
                type: array
              message:
                description: What is being done, or waited for.
                type: string
              observedGeneration:
                description: The generation of the spec that this status is about.
                format: int64
                type: integer
              operator:
                description: >-
                  The operator that wrote this status. The status is up to date only while that
                  operator renews its Lease.
                properties:
                  generation:
                    description: >-
                      The observedGeneration that it wrote. If the status has another, an older
                      operator has taken over.
                    format: int64
                    type: integer
                  identity:
                    description: Its name as the Lease's holder.
                    type: string
                  lease:
                    description: The name of its Lease.
                    type: string
                  namespace:
                    description: The namespace of its Lease.
                    type: string
                type: object
              phase:
                description: >-
                  Forming, Ready, Scaling, Replacing, Updating, Degraded, QuorumLost, Stopping or
                  Stopped.
                type: string
              problems:
                description: Everything that is wrong, the most serious first.
                items:
                  properties:
                    advice:
                      description: What to do about it, unless the message already names what to fix.
                      type: string
                    kind:
                      description: What sort of problem it is, such as MemberFailing. Later releases may add kinds.
                      type: string
                    member:
                      description: The member that has the problem, if it is one member's.
                      type: string
                    message:
                      description: >-
                        What is wrong. It quotes the error of Kubernetes or of the process, if there is
                        one.
                      type: string
                    severity:
                      description: >-
                        Blocked if it needs your help, Degraded if clients suffer but it may pass, or
                        else Warning.
                      type: string
                    since:
                      description: When the operator first saw the problem.
                      format: date-time
                      type: string
                  required:
                  - kind
                  - message
                  - severity
                  type: object
                type: array
              readyReplicas:
                description: How many of them are ready.
                format: int32
                type: integer
              replicas:
                description: >-
                  How many members there are, with those on their way in or out. 0 while the
                  group is stopped.
                format: int32
                type: integer
              restoredFrom:
                description: The backup that the group started from, by spec.restoreFrom.
                type: string
              restoredThrough:
                description: How far that restore reached.
                properties:
                  position:
                    description: The position of the last command that was restored.
                    format: int64
                    type: integer
                  time:
                    description: The restored state is the one that the backup's group had at this time.
                    format: date-time
                    type: string
                required:
                - position
                - time
                type: object
              selector:
                description: The label selector of the group's pods, for autoscalers.
                type: string
              sidecarVersion:
                description: The release of the members' sidecars. During an upgrade it lists each that runs.
                type: string
              statesUncompared:
                description: >-
                  The apps report no hash of their state, so nobody would notice if the replicas
                  diverged.
                type: boolean
              survivesNodeLoss:
                description: Whether commits would go on if any one node were lost now.
                type: boolean
              survivesZoneLoss:
                description: >-
                  The same for any one zone. Unset if the nodes name no zones, or the operator
                  may not read them.
                type: boolean
            type: object
        required:
        - spec
        title: ReplicationGroup
        type: object
        x-kubernetes-validations:
        - message: >-
            the name is also that of a Service, so it must start with a letter and contain
            no dot
          rule: self.metadata.name.matches('^[a-z][-a-z0-9]*$')
        - message: >-
            the name may have at most 52 characters, to leave room for the names made from
            it
          rule: size(self.metadata.name) <= 52
        - message: the name must not end in -leader or -peers, as the Services of another group do
          rule: "!self.metadata.name.endsWith('-leader') && !self.metadata.name.endsWith('-peers')"
    served: true
    storage: true
    subresources:
      scale:
        labelSelectorPath: .status.selector
        specReplicasPath: .spec.replicas
        statusReplicasPath: .status.replicas
      status: {}
