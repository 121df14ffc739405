//! Tells the command line whether a group's status is still being kept up to date.
//!
//! A group at rest costs no write, so its status has no time of its own. It names the operator that wrote it and
//! that operator's Lease, which is renewed anyway. The Lease's age is measured on the API server's clock alone.

use anyhow::{Context, ensure};
use frappe_status::Freshness;
use k8s_openapi::{
    api::coordination::v1::Lease,
    jiff::{SignedDuration, Timestamp, fmt::rfc2822::DateTimeParser},
};
use kube::{Client, Resource, api::GetParams, client::Body, core::Request};

use crate::{lease::LEASE_SECONDS, resource::Operator};

/// By then a standby would have taken the Lease over, and a new holder would have written each status.
const STALE_AFTER: SignedDuration = SignedDuration::from_secs(2 * LEASE_SECONDS as i64);

pub async fn check(client: &Client, operator: Option<&Operator>) -> Freshness {
    let Some(operator) = operator else {
        return Freshness::Unverified {
            why: "its operator names no Lease".into(),
            advice: "upgrade the operator and its CRD, and run it with --lease".into(),
        };
    };
    match read_lease(client, operator).await {
        Ok((lease, now)) => judge(operator, &lease, now),
        Err(error) => Freshness::Unverified {
            why: format!("cannot read the Lease {}/{}: {error:#}", operator.namespace, operator.lease),
            advice: "the chart's value leaseReaders says who may get it".into(),
        },
    }
}

/// The Lease, and the time on the API server. A Lease that is gone is returned as one that nobody holds.
async fn read_lease(client: &Client, operator: &Operator) -> anyhow::Result<(Lease, Timestamp)> {
    let leases = Request::new(Lease::url_path(&(), Some(&operator.namespace)));
    let response = client.send(leases.get(&operator.lease, &GetParams::default())?.map(Body::from)).await?;
    let date = response.headers().get("date");
    let date = date.and_then(|date| DateTimeParser::new().parse_timestamp(date.as_bytes()).ok());
    let now = date.unwrap_or_else(Timestamp::now);
    let code = response.status();
    if code == 404 {
        return Ok((Lease::default(), now));
    }
    ensure!(code.is_success(), "{code}");
    let lease = serde_json::from_slice(&response.into_body().collect_bytes().await?);
    Ok((lease.context("the answer is no Lease")?, now))
}

fn judge(operator: &Operator, lease: &Lease, now: Timestamp) -> Freshness {
    let stale = |why: String| Freshness::Stale {
        why,
        advice: format!(
            "the group may still serve; see the operator's pods in the namespace {}",
            operator.namespace
        ),
    };
    let spec = lease.spec.clone().unwrap_or_default();
    let (Some(holder), Some(renewed)) = (spec.holder_identity, spec.renew_time) else {
        return stale("no operator is running".into());
    };
    // `renewTime` is by the operator's clock. The API server notes by its own when each writer last wrote.
    let writes = lease.metadata.managed_fields.iter().flatten();
    let written = writes.filter_map(|write| Some(write.time.as_ref()?.0)).max().unwrap_or(renewed.0);
    let held_for = spec.acquire_time.map(|acquired| renewed.0.duration_since(acquired.0));
    if now.duration_since(written) > STALE_AFTER {
        stale(format!("the operator has given no sign of life since {written}"))
    } else if holder != operator.identity && held_for.is_some_and(|span| span > STALE_AFTER) {
        stale(format!("the operator {holder} has taken over, but has not written to this group"))
    } else {
        Freshness::Fresh
    }
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;

    use serde_json::{Value, json};
    use tonic::codegen::http::{Request, Response};

    use super::*;

    /// The operator's clock is years behind the API server's, and this machine's is years ahead of both.
    fn lease(holder: &str, held_seconds: u8, written_at: &str) -> Value {
        json!({
            "apiVersion": "coordination.k8s.io/v1", "kind": "Lease",
            "metadata": {"managedFields": [{"time": "2019-01-01T00:00:00Z"}, {"time": format!("2020-01-01T{written_at}Z")}]},
            "spec": {
                "holderIdentity": holder,
                "acquireTime": "2010-01-01T00:00:00.000000Z",
                "renewTime": format!("2010-01-01T00:00:{held_seconds:02}.000000Z"),
            },
        })
    }

    /// What the command line makes of this answer, which the API server gives at noon.
    async fn verdict(code: u16, body: Value) -> String {
        let server = tower::service_fn(move |request: Request<Body>| {
            assert_eq!(request.uri().path(), "/apis/coordination.k8s.io/v1/namespaces/system/leases/frappe");
            let response = Response::builder().status(code).header("date", "Wed, 01 Jan 2020 12:00:00 GMT");
            let body = Body::from(body.to_string().into_bytes());
            std::future::ready(Ok::<_, Infallible>(response.body(body).unwrap()))
        });
        let operator = Operator {
            identity: "a".into(),
            namespace: "system".into(),
            lease: "frappe".into(),
            generation: 1,
        };
        match check(&Client::new(server, "default"), Some(&operator)).await {
            Freshness::Fresh => "fresh".into(),
            Freshness::Stale { why, .. } => format!("stale: {why}"),
            Freshness::Unverified { why, .. } => format!("unverified: {why}"),
        }
    }

    #[tokio::test]
    async fn the_age_of_the_lease_is_measured_on_the_api_servers_clock() {
        assert_eq!(verdict(200, lease("a", 59, "11:59:31")).await, "fresh");
        assert_eq!(
            verdict(200, lease("a", 59, "11:59:29")).await,
            "stale: the operator has given no sign of life since 2020-01-01T11:59:29Z"
        );
    }

    #[tokio::test]
    async fn a_new_holder_vouches_for_the_status_only_until_it_should_have_written_it() {
        assert_eq!(verdict(200, lease("b", 7, "11:59:59")).await, "fresh");
        assert!(
            verdict(200, lease("b", 59, "11:59:59")).await.starts_with("stale: the operator b has taken")
        );
    }

    #[tokio::test]
    async fn a_lease_that_is_released_or_gone_is_stale_and_one_that_is_forbidden_proves_nothing() {
        let mut released = lease("a", 0, "11:59:59");
        released["spec"] = json!({});
        assert_eq!(verdict(200, released).await, "stale: no operator is running");
        assert_eq!(verdict(404, json!({})).await, "stale: no operator is running");
        assert_eq!(
            verdict(403, json!({})).await,
            "unverified: cannot read the Lease system/frappe: 403 Forbidden"
        );
    }
}
