//! Seeded runs of uploaders against a faulty store.
