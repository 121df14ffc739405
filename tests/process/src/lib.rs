//! Tests of real sidecar processes.
