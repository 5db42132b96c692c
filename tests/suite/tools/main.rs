//! Real tools, from their packages, do on tracked tables what they do on untracked ones.

mod active_record;
mod alembic;
mod applications;
mod django;
mod partman;
mod repack;
mod trial;
