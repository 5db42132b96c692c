//! Real tools, from their packages, do on tracked tables what they do on untracked ones.

mod applications;
mod django;
