//! Errors of the Kubernetes client as people should read them. Its own texts include dumps of its structures.

use std::error::Error;

use kube::client::AuthError;

/// The API server's own words, or else why it could not be asked.
pub fn describe(error: &kube::Error) -> String {
    let chain = || std::iter::successors(Some::<&(dyn Error + 'static)>(error), |&error| error.source());
    if let Some(auth) = chain().find_map(|cause| cause.downcast_ref::<AuthError>()) {
        return format!("cannot sign in to the Kubernetes API: {}", describe_auth(auth));
    }
    match error {
        kube::Error::Api(status) if status.code == 401 => {
            "the Kubernetes API does not accept your credentials; they may have expired".into()
        }
        kube::Error::Api(status) => status.message.clone(),
        // The URL is not shown, because it may hold a password.
        kube::Error::ProxyProtocolUnsupported { .. } => {
            "cannot use the proxy: its URL must begin with http://, https:// or socks5://".into()
        }
        _ => {
            let root_cause = chain().last().map(ToString::to_string).unwrap_or_default();
            format!("cannot reach the Kubernetes API: {root_cause}")
        }
    }
}

fn describe_auth(error: &AuthError) -> String {
    match error {
        AuthError::AuthExecRun { cmd, out } => {
            let complaint = String::from_utf8_lossy(&out.stderr);
            let failure =
                format!("the credential plugin {cmd} failed with {}: {}", out.status, complaint.trim());
            failure.trim_end_matches([':', ' ']).into()
        }
        AuthError::AuthExecStart(why) => format!("cannot run the kubeconfig's credential plugin: {why}"),
        other => other.to_string(),
    }
}
