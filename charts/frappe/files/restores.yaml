# Generated from operator/kubernetes/src/resource. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: restores.frappe.dev
spec:
  group: frappe.dev
  names:
    kind: Restore
    plural: restores
    singular: restore
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.group
      name: Group
      type: string
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.epoch
      name: New-Epoch
      priority: 1
      type: integer
    - jsonPath: .status.undoTime
      name: Undo-Time
      type: string
    - jsonPath: .status.message
      name: Message
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          A request to replace the history of a running ReplicationGroup, once, from an
          archive or a backup.
        properties:
          spec:
            properties:
              acceptEarlierEnd:
                description: >-
                  Restore all of an archive or a backup that ends before untilTime or
                  untilPosition. Otherwise it is refused.
                type: boolean
              epoch:
                description: >-
                  The group's status.epoch. The restore replaces that epoch and no other, so it
                  cannot act twice, even if this resource is created again.
                format: int64
                type: integer
                x-kubernetes-validations:
                - message: epoch must be the status.epoch of a group that has started
                  rule: self >= 1
              from:
                description: >-
                  What to restore from. If unset, the group's own folder, with the settings of
                  its spec.backup.
                properties:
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
                  url:
                    description: >-
                      A backup, a group's folder, or one timeline of its archive, at an s3://, gs://
                      or az:// URL.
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
              group:
                description: The name of the ReplicationGroup, in this namespace.
                maxLength: 63
                type: string
                x-kubernetes-validations:
                - message: group must be the name of a ReplicationGroup
                  rule: self.matches('^[a-z][-a-z0-9]*$')
              startBefore:
                description: >-
                  It also fails unless it starts before this time. Creating the resource again
                  does not move this deadline, so it is required if Argo CD, Flux, Helm or Velero
                  creates the resource.
                format: date-time
                type: string
              startWithin:
                default: 10m
                description: >-
                  The restore fails unless it starts within this time of the resource's creation.
                  A fetch that has started may take longer.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 90s, 10m or 1h30m
                  rule: self.matches('^([0-9]{1,9}(ms|s|m|h|d))+$')
              untilPosition:
                description: Leave out the commands after this position.
                format: int64
                minimum: 0
                type: integer
              untilTime:
                description: >-
                  Leave out the commands after this time, such as 2026-01-31T09:00:00Z. With
                  neither this nor untilPosition, all that there is will be restored.
                format: date-time
                type: string
            required:
            - epoch
            - group
            type: object
            x-kubernetes-validations:
            - message: a Restore cannot be changed; create another
              rule: self == oldSelf
          status:
            default:
              observedGeneration: -1
            properties:
              acceptedAt:
                description: When the group was first found in the epoch that the spec names.
                format: date-time
                type: string
              beganAt:
                description: When that epoch was seen to have begun.
                format: date-time
                type: string
              conditions:
                description: Succeeded, Finished, Reconciling and Stalled.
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
                description: The new epoch. It is recorded here before it may begin.
                format: int64
                type: integer
              lastFailure:
                description: Why the last attempt failed, if one did.
                type: string
              message:
                description: What is being done or waited for, or how it ended.
                type: string
              observedGeneration:
                description: The generation of the spec that this status is about.
                format: int64
                type: integer
              phase:
                description: >-
                  Pending, Fetching or Beginning, and in the end Succeeded, Failed or Skipped.
                  Skipped means that the request was out of date when it was first seen.
                enum:
                - Pending
                - Fetching
                - Beginning
                - Succeeded
                - Failed
                - Skipped
                type: string
              restoredFrom:
                description: The backup, or the timeline of an archive, that the new epoch's history is from.
                type: string
              restoredThrough:
                description: Where that history ends.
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
              undoTime:
                description: >-
                  To undo the restore, restore to this time. It is where the group's archive of
                  the replaced epoch ends, and is unset if there is no such archive.
                format: date-time
                type: string
            type: object
        required:
        - spec
        title: Restore
        type: object
    served: true
    storage: true
    subresources:
      status: {}
