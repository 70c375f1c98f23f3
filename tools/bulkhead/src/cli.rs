//! The command line. Its comments are the help and the manual pages.

use std::path::PathBuf;

use bulkhead_config::Builtin;
use clap::Parser;
use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::builtin::Userland;
use crate::options::{BootOptions, Input};
use crate::run::Run;
use crate::selftest::SelfTest;
use crate::trace::Trace;

const EPILOGUE: &str = "\
Exit status:
  0    success; for `run`, every VM powered off cleanly
  1    a VM crashed or reported failure, or the hypervisor did; the self-test failed
  2    bad input, or something that the command needs is missing
  124  time ran out
  130  Ctrl-C

Environment:
  BULKHEAD_CACHE       where builtins are kept [default: ~/.cache/bulkhead]
  BULKHEAD_HYPERVISOR  a hypervisor to use instead of the one inside the tool
  BULKHEAD_DM          likewise, a device model
  BULKHEAD_GUESTS      likewise, a directory with the self-test's guests";

/// Check, build and run scenarios for the Bulkhead hypervisor
#[derive(Parser)]
#[command(name = "bulkhead", version, after_long_help = EPILOGUE)]
pub enum Command {
    /// Test whether Bulkhead works on a PC, with an image to boot there, or in an emulator
    #[command(after_long_help = EPILOGUE)]
    Selftest(SelfTest),
    /// Describe the board that this runs on, and say what Bulkhead can do there
    Inspect {
        /// The board file to write [default: standard output]
        #[arg(short, long, value_name = "BOARD")]
        output: Option<PathBuf>,
    },
    /// Write a commented scenario to start from
    New {
        /// The file to write
        #[arg(default_value = "scenario.toml")]
        scenario: PathBuf,
        /// Replace the file if it exists
        #[arg(long)]
        force: bool,
    },
    /// Turn ACRN's board, scenario and launch files into DIR/board.toml and DIR/scenario.toml
    Import {
        /// ACRN's files, of any generation and in any order
        #[arg(required = true, value_name = "FILE.xml")]
        files: Vec<PathBuf>,
        /// The directory to write to
        #[arg(short, long, value_name = "DIR")]
        output: PathBuf,
        /// Replace the files if they exist
        #[arg(long)]
        force: bool,
    },
    /// Edit a scenario in the browser, beside a picture of the board
    Configure {
        /// The scenario file, which need not exist yet
        #[arg(default_value = "scenario.toml")]
        scenario: PathBuf,
        /// The port on loopback to serve the page on [default: any that is free]
        #[arg(long)]
        port: Option<u16>,
    },
    /// Report every problem in a scenario
    Check(Input),
    /// Build an image that boots from BIOS and UEFI, as a CD or a USB stick
    Image {
        /// The image to write
        #[arg(short, long, value_name = "FILE.iso")]
        output: PathBuf,
        #[command(flatten)]
        boot: BootOptions,
    },
    /// Write the boot files loose, for an installed GRUB or for QEMU's -kernel
    Files {
        /// The directory to write them to
        #[arg(short, long, value_name = "DIR")]
        output: PathBuf,
        #[command(flatten)]
        boot: BootOptions,
    },
    /// Boot a scenario in an emulator, until every VM has stopped
    #[command(after_long_help = EPILOGUE)]
    Run(Run),
    /// Turn the shell's trace dump into a table of exits, and a timeline
    Trace(Trace),
    /// Write a builtin kernel or initramfs to a file, after fetching or building it if need be
    Builtin {
        /// Which one
        #[arg(value_parser = builtin_names())]
        name: Builtin,
        /// The file to write
        #[arg(short, long, value_name = "FILE")]
        output: PathBuf,
        #[command(flatten)]
        userland: Userland,
    },
    /// Print the JSON Schema of scenario files, which gives editors completion
    Schema {
        /// Print that of board files instead
        #[arg(long)]
        board: bool,
    },
    /// Print the completion script for a shell
    Completions {
        /// Which shell
        shell: clap_complete::Shell,
    },
    /// Write the manual pages
    Manual {
        /// The directory to write them to
        #[arg(short, long, value_name = "DIR")]
        output: PathBuf,
    },
}

fn builtin_names() -> impl TypedValueParser<Value = Builtin> {
    PossibleValuesParser::new(Builtin::ALL.map(Builtin::short_name)).try_map(|name| {
        Builtin::ALL.into_iter().find(|builtin| builtin.short_name() == name).ok_or(name)
    })
}
