//! Turns Ctrl-C and termination signals into an error, so that destructors clean up.
//!
//! Every loop that waits calls [`check`].

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};

use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};

static SIGNAL: LazyLock<Arc<AtomicUsize>> = LazyLock::new(Arc::default);

#[derive(Debug, thiserror::Error)]
#[error("interrupted")]
pub struct Interrupted {
    signal: u8,
}

impl Interrupted {
    /// What a shell reports for a command that the signal killed.
    pub fn exit_status(&self) -> u8 {
        128 + self.signal
    }
}

pub fn catch() -> std::io::Result<()> {
    for signal in [SIGHUP, SIGINT, SIGQUIT, SIGTERM] {
        signal_hook::flag::register_usize(signal, SIGNAL.clone(), signal as usize)?;
    }
    Ok(())
}

pub fn check() -> Result<(), Interrupted> {
    match SIGNAL.load(Ordering::Relaxed) as u8 {
        0 => Ok(()),
        signal => Err(Interrupted { signal }),
    }
}
