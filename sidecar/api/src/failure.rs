//! Carries a [`Failure`] in a gRPC status, and finds it there again.

use std::fmt;

use tonic::{Code, Status, metadata::MetadataValue};
use tonic_types::{ErrorDetails, StatusExt};

use crate::v1::{Failure, Outcome, Reason};

const REASON_KEY: &str = "frappe-reason";
const OUTCOME_KEY: &str = "frappe-outcome";

impl Failure {
    pub fn new(reason: Reason, outcome: Outcome, message: impl Into<String>) -> Self {
        Self { reason: reason.into(), outcome: outcome.into(), message: message.into() }
    }

    /// A failure of a request that changed nothing.
    pub fn refused(reason: Reason, message: impl Into<String>) -> Self {
        Self::new(reason, Outcome::NotCommitted, message)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Failure {}

impl From<Failure> for Status {
    fn from(failure: Failure) -> Self {
        let code = match failure.reason() {
            Reason::Unspecified => Code::Unknown,
            Reason::InvalidRequest | Reason::TooLarge => Code::InvalidArgument,
            Reason::Overloaded | Reason::DiskFull => Code::ResourceExhausted,
            Reason::SessionExpired
            | Reason::SequenceSkipped
            | Reason::LevelTooLow
            | Reason::StorageInUse
            | Reason::AppVersion => Code::FailedPrecondition,
            Reason::CursorForgotten => Code::AlreadyExists,
            Reason::BadCursor => Code::OutOfRange,
            Reason::Unavailable => Code::Unavailable,
            Reason::NoSnapshot => Code::NotFound,
            Reason::Damaged => Code::DataLoss,
        };
        let (reason, outcome) = (failure.reason().as_str_name(), failure.outcome().as_str_name());
        let details =
            ErrorDetails::with_error_info(reason, "frappe.dev", [("outcome".into(), outcome.into())]);
        let mut status = Status::with_error_details(code, failure.message, details);
        status.metadata_mut().insert(REASON_KEY, MetadataValue::from_static(reason));
        status.metadata_mut().insert(OUTCOME_KEY, MetadataValue::from_static(outcome));
        status
    }
}

/// A status that the sidecar did not make, such as a broken connection, has an unknown outcome.
impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        let trailer = |key| status.metadata().get(key)?.to_str().ok();
        Self::new(
            trailer(REASON_KEY).and_then(Reason::from_str_name).unwrap_or_default(),
            trailer(OUTCOME_KEY).and_then(Outcome::from_str_name).unwrap_or_default(),
            status.message(),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_survives_the_trip_through_a_status() {
        let failure = Failure::refused(Reason::TooLarge, "too large");
        let status = Status::from(failure.clone());
        assert_eq!(status.code(), Code::InvalidArgument);
        assert_eq!(status.get_details_error_info().unwrap().reason, "REASON_TOO_LARGE");
        assert_eq!(Failure::from(status), failure);
    }

    #[test]
    fn a_foreign_status_has_an_unknown_outcome() {
        assert_eq!(Failure::from(Status::unavailable("reset")).outcome(), Outcome::Unknown);
    }
}
