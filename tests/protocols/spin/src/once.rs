//! A value that is set once, whose waits let the checker's other threads run.

use std::convert::Infallible;
use std::sync::OnceLock;

use crate::Mutex;
use crate::checked::spin_loop;

pub struct Once<T = ()> {
    /// Made on first use, because a `const fn` cannot make a `Mutex` under loom.
    setter: OnceLock<Mutex<()>>,
    value: OnceLock<T>,
}

impl<T> Default for Once<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Once<T> {
    pub const fn new() -> Self {
        Self { setter: OnceLock::new(), value: OnceLock::new() }
    }

    pub fn initialized(value: T) -> Self {
        Self { setter: OnceLock::new(), value: value.into() }
    }

    pub fn get(&self) -> Option<&T> {
        self.value.get()
    }

    pub fn wait(&self) -> &T {
        loop {
            match self.get() {
                Some(value) => return value,
                None => spin_loop(),
            }
        }
    }

    pub fn call_once(&self, make: impl FnOnce() -> T) -> &T {
        let Ok(value) = self.try_call_once(|| Ok::<_, Infallible>(make()));
        value
    }

    pub fn try_call_once<E>(&self, make: impl FnOnce() -> Result<T, E>) -> Result<&T, E> {
        let _setter = self.setter.get_or_init(Mutex::default).lock();
        if let Some(value) = self.get() {
            return Ok(value);
        }
        let value = make()?;
        Ok(self.value.get_or_init(|| value))
    }
}
