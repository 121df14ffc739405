//! A deterministic simulator that runs the shipped core, store and planner.
