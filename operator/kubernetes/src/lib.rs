//! The ReplicationGroup resource and its controller.
