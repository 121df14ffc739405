//! `released.txt` lists every call, field and enum value that clients may rely on, with all that the
//! wire and JSON encodings depend on. A line there is never changed or removed.

use std::collections::BTreeSet;

use prost::Message;
use prost_types::{DescriptorProto, EnumDescriptorProto, FileDescriptorSet};

fn describe_enum(scope: &str, list: &EnumDescriptorProto, lines: &mut BTreeSet<String>) {
    lines.extend(
        list.value.iter().map(|value| format!("{scope}.{} {} {}", list.name(), value.number(), value.name())),
    );
}

fn describe_message(scope: &str, message: &DescriptorProto, lines: &mut BTreeSet<String>) {
    let name = format!("{scope}.{}", message.name());
    lines.insert(name.clone());
    for field in &message.field {
        let oneof =
            field.oneof_index.map(|index| format!(" in {}", message.oneof_decl[index as usize].name()));
        let kind = format!(
            "{:?} {:?}{}{}",
            field.label(),
            field.r#type(),
            field.type_name(),
            oneof.unwrap_or_default()
        );
        lines.insert(format!("{name} {} {} {kind}", field.number(), field.name()));
    }
    message.nested_type.iter().for_each(|nested| describe_message(&name, nested, lines));
    message.enum_type.iter().for_each(|list| describe_enum(&name, list, lines));
}

fn describe(set: &FileDescriptorSet) -> BTreeSet<String> {
    let mut lines = BTreeSet::new();
    for file in set.file.iter().filter(|file| file.package().starts_with("frappe.")) {
        file.message_type.iter().for_each(|message| describe_message(file.package(), message, &mut lines));
        file.enum_type.iter().for_each(|list| describe_enum(file.package(), list, &mut lines));
        for (service, method) in
            file.service.iter().flat_map(|service| service.method.iter().map(move |m| (service, m)))
        {
            let side = |streams, name| format!("{}{name}", if streams { "stream " } else { "" });
            let input = side(method.client_streaming(), method.input_type());
            let output = side(method.server_streaming(), method.output_type());
            lines.insert(format!(
                "{}.{}/{} {input} -> {output}",
                file.package(),
                service.name(),
                method.name()
            ));
        }
    }
    lines
}

fn released() -> BTreeSet<String> {
    include_str!("../released.txt").lines().map(String::from).collect()
}

fn present() -> FileDescriptorSet {
    FileDescriptorSet::decode(frappe_api::DESCRIPTORS).unwrap()
}

fn missing(from: &BTreeSet<String>, of: &BTreeSet<String>) -> String {
    of.difference(from).map(|line| format!("{line}\n")).collect()
}

#[test]
fn nothing_released_has_changed_and_all_that_is_new_is_listed() {
    let (released, present) = (released(), describe(&present()));
    assert!(released.is_subset(&present), "this breaks clients:\n{}", missing(&present, &released));
    assert!(present.is_subset(&released), "add to released.txt:\n{}", missing(&released, &present));
}

#[test]
fn each_kind_of_break_is_noticed() {
    let breaks: [fn(&mut prost_types::FileDescriptorProto); 6] = [
        |file| file.message_type[0].field[0].number = Some(99),
        |file| file.message_type[0].field[0].name = Some("renamed".into()),
        |file| file.message_type[0].field[0].r#type = Some(9),
        |file| drop(file.message_type[0].field.pop()),
        |file| drop(file.enum_type[0].value.pop()),
        |file| {
            file.service[0].method[0].server_streaming = Some(!file.service[0].method[0].server_streaming())
        },
    ];
    for apply in breaks {
        let mut set = present();
        apply(set.file.iter_mut().find(|file| file.name() == "frappe/v1/log.proto").unwrap());
        assert_eq!(missing(&describe(&set), &released()).lines().count(), 1);
    }
}
