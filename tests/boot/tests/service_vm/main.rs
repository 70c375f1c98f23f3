//! Linux as the Service VM, with its own driver and `bulkhead-dm`.

mod life;
mod scenarios;
