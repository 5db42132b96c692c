//! Every kind of statement is recorded, and the exact ones replay as PostgreSQL runs them.

mod classes;
mod comparisons;
mod lookups;
mod meaning;
mod nested;
mod routes;
mod upserts;

/// Triggers fire in the order of their names, so these come before and after upprov's own.
const TRIGGER_NAMES: [&str; 2] = ["\"!first\"", "\"~last\""];
