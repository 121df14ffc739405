//! The CRD of `Restore`.

use kube::CustomResourceExt;
use serde_json::{Value, json};

use super::{IS_DURATION, add_access_rules, at, check_crd, descend, normalize, prepare_status, rule};
use crate::resource::Restore;

fn schema(mut root: Value) -> Value {
    normalize(&mut root);
    descend(at(&mut root, "status.conditions"), "", &|_, schema| drop(schema.remove("description")));
    prepare_status(&mut root);
    rule(&mut root, "spec", "self == oldSelf", "a Restore cannot be changed; create another");
    let spec = at(&mut root, "spec");
    at(spec, "group")["maxLength"] = json!(63);
    rule(spec, "group", "self.matches('^[a-z][-a-z0-9]*$')", "group must be the name of a ReplicationGroup");
    rule(spec, "epoch", "self >= 1", "epoch must be the status.epoch of a group that has started");
    at(spec, "untilPosition")["minimum"] = json!(0);
    at(spec, "startWithin")["maxLength"] = json!(32);
    rule(spec, "startWithin", IS_DURATION, "must be a duration such as 90s, 10m or 1h30m");
    add_access_rules(at(spec, "from"));
    root
}

pub fn crd() -> Value {
    let mut crd = json!(Restore::crd());
    let version = &mut crd["spec"]["versions"][0];
    version["schema"]["openAPIV3Schema"] = schema(version["schema"]["openAPIV3Schema"].take());
    version["additionalPrinterColumns"] = json!([
        {"name": "Group", "type": "string", "jsonPath": ".spec.group"},
        {"name": "Phase", "type": "string", "jsonPath": ".status.phase"},
        {"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"},
        {"name": "New-Epoch", "type": "integer", "jsonPath": ".status.epoch", "priority": 1},
        {"name": "Undo-Time", "type": "string", "jsonPath": ".status.undoTime"},
        {"name": "Message", "type": "string", "jsonPath": ".status.message"},
    ]);
    crd["spec"]["names"].as_object_mut().unwrap().retain(|_, value| *value != json!([]));
    crd
}

#[test]
fn the_generated_crd_is_current() {
    check_crd("restores", &crd());
}
