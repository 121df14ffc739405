//! The loop that observes a group, plans and acts.
