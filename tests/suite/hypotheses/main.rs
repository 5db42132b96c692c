//! One command off, `prov_instead`, `prov_keeping` and `prov_aborting`. The test `differential`
//! compares them with real replays.

mod hints;
mod migrations;
mod refusals;
mod rights;
mod shop;
mod stored;
mod worlds;
