//! Reading the state.

use std::cell::Cell;
use std::ops::Deref;

use parking_lot::{RwLock, RwLockReadGuard};

use crate::access::State;

thread_local!(static IS_HELD: Cell<bool> = const { Cell::new(false) });

/// A second read on one thread hangs the server, but only if a change happens to come between the two. So debug
/// builds, which the tests run, refuse it every time.
pub struct StateGuard<'a>(RwLockReadGuard<'a, State>);

impl<'a> StateGuard<'a> {
    #[track_caller]
    pub(super) fn of(state: &'a RwLock<State>) -> Self {
        debug_assert!(!IS_HELD.replace(true), "this thread holds the state already");
        Self(state.read())
    }
}

impl Deref for StateGuard<'_> {
    type Target = State;

    fn deref(&self) -> &State {
        &self.0
    }
}

impl Drop for StateGuard<'_> {
    fn drop(&mut self) {
        IS_HELD.set(false);
    }
}
