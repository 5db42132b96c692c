//! Memory contexts and lists.

use pgrx::pg_sys::{self, List, MemoryContext};
use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_void};
use std::marker::PhantomData;

thread_local! {
    /// One context for each depth of nesting, kept for the life of the backend.
    static SCRATCH: RefCell<Vec<MemoryContext>> = const { RefCell::new(Vec::new()) };
    static DEPTH: Cell<usize> = const { Cell::new(0) };
}

/// A memory context that is neither reset nor deleted during `'m`.
#[derive(Clone, Copy)]
pub struct Memory<'m>(MemoryContext, PhantomData<&'m ()>);

impl Memory<'_> {
    /// # Safety
    /// The current context outlasts the lifetime. It does outlast the calling function.
    #[inline]
    pub(in crate::pg) unsafe fn current() -> Self {
        Self(current(), PhantomData)
    }

    /// Runs `body` with this context as the current one.
    #[inline]
    pub(in crate::pg) fn within<R>(self, body: impl FnOnce() -> R) -> R {
        within(self.0, body)
    }
}

/// A context that lasts until it is dropped. As a field, it comes after all that lives in it.
pub(in crate::pg) struct OwnMemory(MemoryContext);

impl OwnMemory {
    pub fn new(name: &'static CStr) -> Self {
        let (first_block, largest_block) = (1 << 10, 1 << 23);
        // SAFETY: the parent and the name live as long as the backend.
        Self(unsafe {
            let parent = pg_sys::TopMemoryContext;
            pg_sys::AllocSetContextCreateInternal(
                parent,
                name.as_ptr(),
                0,
                first_block,
                largest_block,
            )
        })
    }

    pub fn get(&self) -> Memory<'_> {
        Memory(self.0, PhantomData)
    }
}

impl Drop for OwnMemory {
    fn drop(&mut self) {
        // SAFETY: made once, by this value. An abort may still read it, and so is left to free it.
        unsafe {
            if std::thread::panicking() {
                pg_sys::MemoryContextSetParent(self.0, pg_sys::CurTransactionContext);
            } else {
                pg_sys::MemoryContextDelete(self.0);
            }
        }
    }
}

/// Runs `body` in the memory that it is lent, then frees all that was allocated there.
pub fn scratch<R>(body: impl FnOnce(Memory) -> R) -> R {
    struct Leave(usize);
    impl Drop for Leave {
        fn drop(&mut self) {
            DEPTH.set(self.0);
        }
    }
    let depth = DEPTH.get();
    let context = SCRATCH.with_borrow_mut(|contexts| {
        if contexts.len() == depth {
            // SAFETY: the parent and the name live as long as the backend.
            contexts.push(unsafe {
                let name = c"upprov scratch".as_ptr();
                pg_sys::AllocSetContextCreateInternal(
                    pg_sys::TopMemoryContext,
                    name,
                    0,
                    8192,
                    1 << 20,
                )
            });
        }
        contexts[depth]
    });
    DEPTH.set(depth + 1);
    let _leave = Leave(depth);
    let result = within(context, || body(Memory(context, PhantomData)));
    // SAFETY: no outer block uses this depth's context, and `result` cannot borrow from it.
    unsafe {
        if !(*context).isReset || !(*context).firstchild.is_null() {
            pg_sys::MemoryContextReset(context);
        }
    }
    result
}

pub(in crate::pg) fn current() -> MemoryContext {
    // SAFETY: reads a global.
    unsafe { pg_sys::CurrentMemoryContext }
}

/// Runs `body` with a live `context` as the current one.
pub(in crate::pg) fn within<R>(context: MemoryContext, body: impl FnOnce() -> R) -> R {
    struct Back(MemoryContext);
    impl Drop for Back {
        fn drop(&mut self) {
            // SAFETY: the outer context outlives the block.
            unsafe { pg_sys::CurrentMemoryContext = self.0 }
        }
    }
    let _back = Back(current());
    // SAFETY: sets a global, as `MemoryContextSwitchTo` does.
    unsafe { pg_sys::CurrentMemoryContext = context };
    body()
}

/// Moves `value` to the heap, to be dropped with `context`.
///
/// # Safety
/// `context` is live, and dropping `T` calls nothing in the server.
pub(in crate::pg) unsafe fn leak_into<T>(context: MemoryContext, value: T) -> *mut T {
    unsafe extern "C-unwind" fn release<T>(pointer: *mut c_void) {
        // SAFETY: the server calls this once, with the box made below.
        drop(unsafe { Box::from_raw(pointer.cast::<T>()) });
    }
    // SAFETY: the callback's record lives in the context that it watches.
    unsafe {
        let size = size_of::<pg_sys::MemoryContextCallback>();
        let callback =
            pg_sys::MemoryContextAllocZero(context, size).cast::<pg_sys::MemoryContextCallback>();
        let pointer = Box::into_raw(Box::new(value));
        (*callback).func = Some(release::<T>);
        (*callback).arg = pointer.cast();
        pg_sys::MemoryContextRegisterResetCallback(context, callback);
        pointer
    }
}

/// Allocates a zeroed node.
///
/// # Safety
/// `T` is the node type of `tag`.
pub(in crate::pg) unsafe fn make_node<T>(tag: pg_sys::NodeTag) -> *mut T {
    // SAFETY: every node starts with its tag.
    unsafe {
        let node = pg_sys::palloc0(size_of::<T>());
        node.cast::<pg_sys::NodeTag>().write(tag);
        node.cast()
    }
}

/// # Safety
/// `list` is null or a list that outlives `'a` unchanged.
pub(in crate::pg) unsafe fn cells<'a>(list: *const List) -> &'a [pg_sys::ListCell] {
    // SAFETY: as for this function.
    unsafe {
        list.as_ref().map_or(&[], |list| {
            std::slice::from_raw_parts(list.elements, list.length as usize)
        })
    }
}

/// # Safety
/// As for [`cells`], and the list holds pointers.
pub(in crate::pg) unsafe fn pointers<'a, T>(
    list: *const List,
) -> impl Iterator<Item = *mut T> + 'a {
    // SAFETY: as for this function.
    unsafe { cells(list).iter().map(|cell| cell.ptr_value.cast()) }
}

/// Copies and frees a list of OIDs.
///
/// # Safety
/// `list` is null or a list of OIDs that the caller owns.
pub(in crate::pg) unsafe fn take_oids(list: *mut List) -> Vec<pg_sys::Oid> {
    // SAFETY: as for this function.
    unsafe {
        let oids = cells(list).iter().map(|cell| cell.oid_value).collect();
        pg_sys::list_free(list);
        oids
    }
}

pub(in crate::pg) fn list_of<T>(items: impl IntoIterator<Item = *mut T>) -> *mut List {
    // SAFETY: `lappend` only stores the pointer.
    items
        .into_iter()
        .fold(std::ptr::null_mut(), |list, item| unsafe {
            pg_sys::lappend(list, item.cast())
        })
}
