//! Shared memory that needs no preloading.
//!
//! The spare room of the main segment will not do, since the lock table grows into it and never
//! gives it back. Versions 15 and 16 have no registry of dynamic segments, so a file holds the handle.

use super::{compat, memory};
use crate::pg::{Error, State};
use pgrx::pg_sys;
use std::ffi::CStr;
use std::io::{self, ErrorKind};

/// Backups leave this directory out.
const DIRECTORY: &str = "pg_dynshmem";

/// Starts the segment. The file outlives a restart, and then its handle may be anyone's.
type Tag = [u8; 64];

/// Maps the `size` bytes that are called `name` for as long as this backend lives. They are aligned
/// for any basic type, zero at first, and last until the server stops or restarts after a crash.
pub(in crate::pg) fn dynamic(name: &str, size: usize) -> *mut u8 {
    let (path, size) = (format!("{DIRECTORY}/{name}"), size_of::<Tag>() + size);
    let mut tag: Tag = [0; _];
    tag[..name.len()].copy_from_slice(name.as_bytes());
    let segment =
        exclusively(|| find(&path, &tag, size).unwrap_or_else(|| create(&path, &tag, size)));
    // SAFETY: the segment is mapped, and longer than its tag.
    unsafe {
        pg_sys::dsm_pin_mapping(segment);
        pg_sys::dsm_segment_address(segment)
            .cast::<Tag>()
            .add(1)
            .cast()
    }
}

fn find(path: &str, tag: &Tag, size: usize) -> Option<*mut pg_sys::dsm_segment> {
    let handle = match std::fs::read_to_string(path) {
        Ok(text) => text.parse().ok()?,
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::InvalidData) => {
            return None;
        }
        Err(error) => refuse("read", path, &error),
    };
    // SAFETY: any handle may be tried once, except in single-user mode. The length is checked
    // before the tag is read.
    unsafe {
        if !pg_sys::IsUnderPostmaster || !pg_sys::dsm_find_mapping(handle).is_null() {
            return None;
        }
        let segment = pg_sys::dsm_attach(handle);
        if segment.is_null() {
            return None;
        }
        let is_it = pg_sys::dsm_segment_map_length(segment) >= size
            && pg_sys::dsm_segment_address(segment).cast::<Tag>().read() == *tag;
        if !is_it {
            pg_sys::dsm_detach(segment);
        }
        is_it.then_some(segment)
    }
}

fn create(path: &str, tag: &Tag, size: usize) -> *mut pg_sys::dsm_segment {
    // SAFETY: the segment has that size. Until it is pinned, an error destroys it.
    unsafe {
        let segment = pg_sys::dsm_create(size, 0);
        let start = pg_sys::dsm_segment_address(segment);
        start.cast::<u8>().write_bytes(0, size);
        start.cast::<Tag>().write(*tag);
        std::fs::write(path, pg_sys::dsm_segment_handle(segment).to_string())
            .unwrap_or_else(|error| refuse("write", path, &error));
        pg_sys::dsm_pin_segment(segment);
        segment
    }
}

fn refuse(action: &str, path: &str, error: &io::Error) -> ! {
    let message = format!("could not {action} file \"{path}\": {error}");
    Error::new(State::ERRCODE_IO_ERROR, message).raise()
}

/// The bytes called `name` in the main segment's spare room, which is zero until it is used. `None`
/// if they do not fit, and then they will not for any backend until the server restarts.
pub(in crate::pg) fn spare(name: &CStr, size: usize) -> Option<*mut u8> {
    let (name, context) = (name.as_ptr(), memory::current());
    // SAFETY: the function gives back its lock before it raises that error, and holds nothing else.
    pgrx::PgTryBuilder::new(|| unsafe {
        Some(pg_sys::ShmemInitStruct(name, size, &mut false).cast())
    })
    .catch_when(State::ERRCODE_OUT_OF_MEMORY, |_| {
        // SAFETY: it was current just before.
        unsafe { pg_sys::CurrentMemoryContext = context };
        None
    })
    .execute()
}

/// Runs `body` under the lock that is meant for setting up an extension's shared memory.
pub(in crate::pg) fn exclusively<R>(body: impl FnOnce() -> R) -> R {
    let lock = compat::addin_shmem_init_lock();
    // SAFETY: it is one of the server's locks. The abort after an error gives it back.
    unsafe {
        pg_sys::LWLockAcquire(lock, pg_sys::LWLockMode::LW_EXCLUSIVE);
        let result = body();
        pg_sys::LWLockRelease(lock);
        result
    }
}
