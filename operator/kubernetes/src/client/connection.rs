//! Finds the cluster as kubectl does: from a kubeconfig, with its proxies and its ways to sign in.

use std::{env, net::IpAddr, path::PathBuf};

use anyhow::{Context, anyhow};
use kube::{
    Client, Config,
    config::{KubeConfigOptions, Kubeconfig},
};

use crate::errors::describe;

#[derive(Clone, Debug, Default, clap::Args)]
#[group(id = "kubernetes")]
pub struct Options {
    /// The group's namespace [default: that of the context]
    #[arg(short, long)]
    pub namespace: Option<String>,

    /// The kubeconfig context to use
    #[arg(long)]
    pub context: Option<String>,

    /// The kubeconfig file to use [default: $KUBECONFIG, then ~/.kube/config]
    #[arg(long, value_name = "FILE")]
    pub kubeconfig: Option<PathBuf>,

    /// The user to impersonate
    #[arg(long = "as", value_name = "USER")]
    pub as_user: Option<String>,

    /// A group of users to impersonate. May be repeated
    #[arg(long, value_name = "GROUP", requires = "as_user")]
    pub as_group: Vec<String>,
}

impl Options {
    pub(super) async fn config(&self) -> anyhow::Result<Config> {
        let choice = KubeConfigOptions { context: self.context.clone(), ..Default::default() };
        let config = async {
            anyhow::Ok(match (&self.kubeconfig, &self.context) {
                (Some(file), _) => {
                    Config::from_custom_kubeconfig(Kubeconfig::read_from(file)?, &choice).await?
                }
                (None, Some(_)) => Config::from_kubeconfig(&choice).await?,
                (None, None) => Config::infer().await?,
            })
        };
        let mut config =
            config.await.context("cannot find a cluster; pass --kubeconfig, or --dir for a local group")?;
        if let Some(user) = &self.as_user {
            config.auth_info.impersonate = Some(user.clone());
            config.auth_info.impersonate_groups = Some(self.as_group.clone());
        }
        config.default_namespace = self.namespace.clone().unwrap_or(config.default_namespace);
        let variable = ["HTTPS_PROXY", "https_proxy"]
            .into_iter()
            .find_map(|name| env::var(name).ok().filter(|url| !url.is_empty()));
        adjust_proxy(&mut config, variable.as_deref());
        Ok(config)
    }
}

/// As kubectl does, this takes `HOST:PORT` for an HTTP proxy, and sends nothing for this machine to the proxy that
/// the environment names.
fn adjust_proxy(config: &mut Config, variable: Option<&str>) {
    let Some(proxy) = config.proxy_url.take() else { return };
    let host = config.cluster_url.host().unwrap_or_default().trim_matches(['[', ']']);
    let is_local = host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback());
    if is_local && variable.and_then(|url| url.parse().ok()).as_ref() == Some(&proxy) {
        return;
    }
    let with_scheme = proxy.scheme().is_none().then(|| format!("http://{proxy}").parse().ok()).flatten();
    config.proxy_url = with_scheme.or(Some(proxy));
}

pub(super) fn connect(config: Config) -> anyhow::Result<Client> {
    Client::try_from(config).map_err(plain)
}

pub(super) fn plain(error: kube::Error) -> anyhow::Error {
    anyhow!(describe(&error))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn proxy_for(cluster: &str, proxy: &str, variable: Option<&str>) -> Option<String> {
        let mut config = Config::new(cluster.parse().unwrap());
        config.proxy_url = proxy.parse().ok();
        adjust_proxy(&mut config, variable);
        config.proxy_url.map(|url| url.to_string())
    }

    #[test]
    fn a_proxy_is_used_as_kubectl_would_use_it() {
        let proxy = "http://proxy:3128/";
        assert_eq!(proxy_for("https://api:6443", "proxy:3128", Some("proxy:3128")).unwrap(), proxy);
        for local in ["https://127.0.0.1:6443", "https://localhost:6443", "https://[::1]:6443"] {
            assert_eq!(proxy_for(local, proxy, Some(proxy)), None);
            assert_eq!(
                proxy_for(local, proxy, None).unwrap(),
                proxy,
                "the kubeconfig's own proxy is always used"
            );
        }
    }
}
