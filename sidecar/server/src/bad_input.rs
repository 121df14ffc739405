//! The errors that an app gets for a request that is too large.

use frappe_api::v1::{Failure, Reason};
use tonic::{Code, Status};

pub fn check_length(what: &str, bytes: &[u8], limit: usize) -> Result<(), Failure> {
    if bytes.len() > limit {
        let message = format!("the {what} has {} bytes, and the limit is {limit}", bytes.len());
        return Err(Failure::refused(Reason::TooLarge, message));
    }
    Ok(())
}

pub fn is_too_long(status: &Status) -> bool {
    status.code() == Code::OutOfRange && Failure::from(status.clone()).reason() == Reason::Unspecified
}

/// Puts an error from reading a request into the API's terms.
pub fn explain(status: Status) -> Status {
    if !is_too_long(&status) {
        return status;
    }
    let message = format!("the limit is 2 MiB for a command and 4 MiB for a message ({})", status.message());
    Failure::refused(Reason::TooLarge, message).into()
}
