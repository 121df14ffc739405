# Teaches Argo CD the health of a ReplicationGroup and of a Restore. docs/gitops.md says how to merge it into argocd-cm.
data:
  resource.customizations.health.frappe.dev_ReplicationGroup: |
    local status = obj.status or {}
    if status.observedGeneration ~= obj.metadata.generation then
      return {status = "Progressing", message = "waiting for the operator to see the latest change"}
    end
    local holds = {}
    for _, condition in ipairs(status.conditions or {}) do
      holds[condition.type] = condition.status == "True"
    end
    if holds.Stalled or status.phase == "QuorumLost" or holds.NoAppServing or holds.CommitsStalled then
      return {status = "Degraded", message = status.blocked or status.message}
    elseif not holds.Ready then
      return {status = "Progressing", message = status.message}
    elseif holds.RolloutPaused or status.phase == "Stopped" then
      return {status = "Suspended", message = status.message}
    end
    return {status = "Healthy", message = status.message}
  resource.customizations.health.frappe.dev_Restore: |
    local status = obj.status or {}
    local health = {Succeeded = "Healthy", Skipped = "Healthy", Failed = "Degraded"}
    return {status = health[status.phase or ""] or "Progressing", message = status.message or "waiting for the operator"}
