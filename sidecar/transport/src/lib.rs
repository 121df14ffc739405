//! Connections between members and from the operator, over mutual TLS.
