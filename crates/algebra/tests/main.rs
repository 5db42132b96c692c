//! Tests of the algebra, through its public interface. None needs a server.

mod axioms;
mod bytes;
mod drawing;
mod histories;
mod laws;
mod model;
mod normal_form;
mod paper;
mod prov_value;
mod scale;
mod support;
mod text;
mod valuation;
