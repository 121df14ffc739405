//! How a group's full name, which is all that a sidecar knows, is put to the lookup service.

use crate::v1::ResolveRequest;

impl ResolveRequest {
    /// On Kubernetes a group's full name is `NAME.NAMESPACE`. A namespace never holds a dot.
    pub fn for_group(full_name: &str) -> Self {
        let (name, namespace) = full_name.rsplit_once('.').unwrap_or((full_name, ""));
        Self { namespace: namespace.into(), name: name.into() }
    }
}
