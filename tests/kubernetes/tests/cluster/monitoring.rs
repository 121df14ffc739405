//! The chart's alerts and dashboard, held against promtool and against what real processes export.

use std::{collections::BTreeSet, fs};

use frappe_kubernetes_tests::{
    Site,
    cluster::{command, helm, output, repository, run},
};
use serde_json::{Value, json};

/// What the chart adds with all its monitoring on, but for these alerts: the alerts, the dashboard
/// and two monitors.
async fn rendered(disabled: &str) -> Vec<Value> {
    let on = ["podMonitor", "rules", "dashboard"].map(|part| format!("--set monitoring.{part}.enabled=true"));
    let off = format!("--set-json monitoring.rules.disabled=[{disabled}]");
    let line = format!("template frappe charts/frappe -s templates/monitoring.yaml {} {off}", on.join(" "));
    let mut objects: Vec<Value> = serde_saphyr::from_multiple(&helm(&line).await).unwrap();
    objects.sort_by_key(|object| object["metadata"]["name"].to_string());
    objects
}

fn each<'a>(list: &'a Value, inner: &'a str) -> impl Iterator<Item = &'a Value> {
    list.as_array().unwrap().iter().flat_map(move |item| item[inner].as_array().unwrap())
}

/// The chart's alerts, and its dashboard.
fn alerts_and_dashboard(objects: &[Value]) -> (Vec<&Value>, Value) {
    let [rules, dashboard, _, _] = objects else { panic!("{objects:#?}") };
    let dashboard = serde_json::from_str(dashboard["data"]["frappe.json"].as_str().unwrap()).unwrap();
    (each(&rules["spec"]["groups"], "rules").collect(), dashboard)
}

fn metric_names(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("frappe_")).collect()
}

fn read(path: &str) -> String {
    fs::read_to_string(repository().join(path)).unwrap()
}

#[tokio::test]
async fn each_alert_is_tested_and_documented_and_each_query_is_well_formed() {
    run(command("promtool").args(["test", "rules", "tests/monitoring/alerts.yaml"])).await;
    let objects = rendered("").await;
    let (alerts, dashboard) = alerts_and_dashboard(&objects);
    for name in alerts.iter().map(|alert| alert["alert"].as_str().unwrap()) {
        assert!(read("tests/monitoring/alerts.yaml").contains(&format!("alertname: {name}\n")), "{name}");
        assert!(read("docs/monitoring.md").contains(&format!("| `{name}`")), "{name}");
    }

    let panels = each(&dashboard["panels"], "targets").enumerate().map(|(index, target)| {
        let query = target["expr"].as_str().unwrap().replace("$__rate_interval", "1m");
        json!({"record": format!("panel_{index}"), "expr": query})
    });
    let rules: Vec<_> = alerts.iter().copied().cloned().chain(panels).collect();
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, json!({"groups": [{"name": "all", "rules": rules}]}).to_string()).unwrap();
    run(command("promtool").args(["check", "rules"]).arg(file.path())).await;

    assert_eq!(alerts_and_dashboard(&rendered("\"FrappeSlowDisk\"").await).0.len(), alerts.len() - 1);
    let misspelt =
        "template charts/frappe --set monitoring.rules.enabled=true,monitoring.rules.disabled={Slow}";
    assert!(output(command("helm").args(misspelt.split(' ')), "").await.unwrap_err().contains("[Slow]"));
}

/// For a group with an archive, a backup that succeeded and one that failed, so that every metric has a series.
pub async fn assert_the_chart_and_the_manual_name_real_metrics(site: &Site) {
    let objects = rendered("").await;
    let mut pages = String::new();
    for monitor in &objects[2..] {
        // As Prometheus would: the pods that the monitor selects, at the port that it names.
        let selector = &monitor["spec"]["selector"];
        let labels = selector["matchLabels"].as_object().into_iter().flatten();
        let present = selector["matchExpressions"].as_array().into_iter().flatten();
        let terms = labels.map(|(key, value)| format!("{key}={}", value.as_str().unwrap()));
        let terms: Vec<_> = terms.chain(present.map(|term| term["key"].as_str().unwrap().into())).collect();
        let pods = site.list::<k8s_openapi::api::core::v1::Pod>(&terms.join(",")).await;
        let spec = pods.values().next().unwrap().spec.as_ref().unwrap();
        let containers = spec.containers.iter().chain(spec.init_containers.iter().flatten());
        let named = monitor["spec"]["podMetricsEndpoints"][0]["port"].as_str();
        let mut ports = containers.flat_map(|container| container.ports.iter().flatten());
        assert_eq!(ports.find(|port| port.name.as_deref() == named).unwrap().container_port, 7072);

        // Only the archive's uploader knows its window.
        for pod in pods.keys() {
            let page = site.metrics(pod).await;
            output(command("promtool").args(["check", "metrics"]), &page).await.unwrap();
            pages += &page;
        }
    }

    let lines =
        |comments: bool| pages.lines().filter(|line| line.starts_with('#') == comments).collect::<Vec<_>>();
    let (series, families) = (lines(false).join("\n"), lines(true).join("\n"));
    let (alerts, dashboard) = alerts_and_dashboard(&objects);
    let queries = alerts.into_iter().chain(each(&dashboard["panels"], "targets")).map(|query| &query["expr"]);
    let variables = &dashboard["templating"]["list"].as_array().unwrap()[1..];
    for query in queries.chain(variables.iter().map(|variable| &variable["query"])) {
        let named = metric_names(query.as_str().unwrap());
        assert!(!named.is_empty() && named.is_subset(&metric_names(&series)), "{query}");
    }
    assert_eq!(metric_names(&read("docs/monitoring.md")), metric_names(&families));
}
