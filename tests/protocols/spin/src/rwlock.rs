//! A lock for many readers or one writer, whose waits let the checker's other threads run.

use std::sync::{self, RwLockReadGuard, RwLockWriteGuard, TryLockError, TryLockResult};

use crate::Mutex;
use crate::checked::spin_loop;

#[derive(Default)]
pub struct RwLock<T> {
    /// Taken for each attempt, which makes that a scheduling point.
    gate: Mutex<()>,
    value: sync::RwLock<T>,
}

impl<T> RwLock<T> {
    pub fn new(value: T) -> Self {
        Self { gate: Mutex::new(()), value: sync::RwLock::new(value) }
    }

    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        self.acquire(|| self.value.try_read())
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, T> {
        self.acquire(|| self.value.try_write())
    }

    fn acquire<Guard>(&self, attempt: impl Fn() -> TryLockResult<Guard>) -> Guard {
        loop {
            drop(self.gate.lock());
            match attempt() {
                Ok(guard) => return guard,
                Err(TryLockError::Poisoned(error)) => return error.into_inner(),
                Err(TryLockError::WouldBlock) => spin_loop(),
            }
        }
    }
}
