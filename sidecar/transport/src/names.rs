//! The DNS names in certificates. They are never resolved.

/// The name that every member of the group holds.
pub fn any_member_name(group: &str) -> String {
    format!("member.{group}.frappe")
}

/// The name that only this member holds.
pub fn member_name(group: &str, member: &str) -> String {
    format!("{member}.member.{group}.frappe")
}

/// All the names that a member's certificate needs.
pub fn member_names(group: &str, member: &str) -> Vec<String> {
    vec![any_member_name(group), member_name(group, member)]
}

/// The name in the operator's certificate for the group.
pub fn operator_name(group: &str) -> String {
    format!("operator.{group}.frappe")
}
