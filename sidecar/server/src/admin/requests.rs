//! The checks that all of the operator's calls share: who calls, and whether the arguments make sense.

use frappe_api::admin::{Birth, Contact};
use frappe_core::{MAX_MEMBERS, MemberId};
use frappe_transport::Caller;
use tonic::{Request, Status};

/// A group has its replacements beside it for a while.
const MAX_CONTACTS: usize = 2 * MAX_MEMBERS;

pub fn from_operator<T>(request: Request<T>) -> Result<T, Status> {
    if !Caller::of(&request)?.is_operator() {
        return Err(Status::permission_denied("admin calls need the operator's certificate"));
    }
    Ok(request.into_inner())
}

pub fn read_contacts(contacts: Vec<Contact>) -> Result<Vec<frappe_core::Contact>, Status> {
    if contacts.len() > MAX_CONTACTS {
        return Err(Status::invalid_argument(format!("a group has at most {MAX_MEMBERS} members")));
    }
    let convert = |Contact { id, name, address }| frappe_core::Contact {
        id: MemberId(id),
        name,
        address,
        ..Default::default()
    };
    Ok(contacts.into_iter().map(convert).collect())
}

pub fn read_bootstrap(bootstrap: Option<Birth>) -> Result<frappe_core::Bootstrap, Status> {
    let bootstrap =
        frappe_core::Bootstrap::from(bootstrap.ok_or(Status::invalid_argument("the birth is missing"))?);
    bootstrap.validate().map_err(|error| Status::invalid_argument(error.to_string()))?;
    Ok(bootstrap)
}
