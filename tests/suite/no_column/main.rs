//! Tables that are tracked without the column `prov`.

mod copies;
mod first_write;
mod identity;
mod migrations;
mod odd_ddl;
mod schemas;
mod tracking;
