//! Tells the user, on standard error, what the tool is doing.
//!
//! A terminal gets a spinner. A log gets a line when a step starts and then one now and then.

use std::fmt::Display;
use std::io::Write;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

const LOG_INTERVAL: Duration = Duration::from_secs(30);

pub fn say(message: impl Display) {
    // A closed standard error is no reason to stop.
    let _ = writeln!(std::io::stderr(), "bulkhead: {message}");
}

/// A step that may take long. It ends when this is dropped.
pub struct Step {
    spinner: ProgressBar,
    next_line: Duration,
}

impl Step {
    pub fn start(what: impl Into<String>) -> Self {
        let style = ProgressStyle::with_template("{spinner} {prefix} ({elapsed}) {wide_msg:.dim}");
        let spinner = ProgressBar::new_spinner()
            .with_style(style.expect("the template is valid"))
            .with_prefix(what.into());
        if spinner.is_hidden() {
            say(spinner.prefix());
        } else {
            spinner.enable_steady_tick(Duration::from_millis(100));
        }
        let next_line = LOG_INTERVAL;
        Self { spinner, next_line }
    }

    pub fn update(&mut self, detail: &str) {
        self.spinner.set_message(detail.to_owned());
        let elapsed = self.spinner.elapsed();
        if self.spinner.is_hidden() && elapsed >= self.next_line {
            self.next_line = elapsed + LOG_INTERVAL;
            say(format_args!("  {} s: {detail}", elapsed.as_secs()));
        }
    }
}

impl Drop for Step {
    fn drop(&mut self) {
        self.spinner.finish_and_clear();
    }
}
